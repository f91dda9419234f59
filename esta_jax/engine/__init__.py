"""One trial, one step, one loop. Pure JAX: no thread, file or clock, and no particular solver."""
