"""What the user passed, checked once and turned into one value, a `Call`."""
