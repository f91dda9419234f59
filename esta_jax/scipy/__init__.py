"""A front for code that was written for SciPy's `differential_evolution` or `dual_annealing`."""

import lazy_loader

# On first use, since worker processes import `functions` and are to start without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
