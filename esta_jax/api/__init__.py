"""The doors. Each checks its arguments, hands them to a driver, and presents the result."""
