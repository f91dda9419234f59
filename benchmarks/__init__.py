"""Measurements of esta-jax. `python -m benchmarks --help` lists them."""
