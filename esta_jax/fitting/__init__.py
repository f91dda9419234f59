"""Curves fitted to observations, with standard errors."""
