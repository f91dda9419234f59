"""What the suites solve."""
