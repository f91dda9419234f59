"""What the drivers compile: the solver and the objective in one loop, or each by itself."""
