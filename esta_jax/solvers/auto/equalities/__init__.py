"""The search among the integer points that meet linear equalities."""
