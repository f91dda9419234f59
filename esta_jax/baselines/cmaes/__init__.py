"""CMA-ES, the covariance matrix adaptation evolution strategy, and its restarts."""
