"""The searches that need values alone. They share one batch."""
