"""The doors. Each checks its arguments, hands them to a runner, and presents the result."""
