"""Fits of one curve to the groups of a table, separately or with shared parameters."""
