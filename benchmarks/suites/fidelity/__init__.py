"""Whether the published algorithms behave as published."""
