"""A global optimizer for JAX: give `minimize` a function and a box.

`__init__.pyi` lists the whole public surface. Names load on first use, so that `esta-jax --help`
answers without importing JAX.
"""

import time

import lazy_loader

__version__ = "0.1.0"

# Sources that change after this are not the code that runs, which the disk cache must know.
_IMPORTED_AT = time.time()

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# Without `plots`, which needs an extra, and `scipy`, which would hide the user's own import.
__all__ = [name for name in _names if name not in ("plots", "scipy")]
