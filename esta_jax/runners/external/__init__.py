"""The stepped runner for values from Python: `jit=False`, and ask and tell."""
