"""The search on a model of the points already paid for, for values from outside JAX."""
