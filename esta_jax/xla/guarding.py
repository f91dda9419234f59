"""What every program of the library passes through on its way to the compiler."""

from esta_jax.xla import callbacks, lapack
from esta_jax.xla.jaxprs import Function, edited
from esta_jax.xla.settings import library_settings


def guarded(fun: Function) -> Function:
    """`fun` under the library's settings. It cannot hang in LAPACK, and errors name a remedy."""
    safe = edited(fun, lambda equation: callbacks.explained(lapack.matrix_by_matrix(equation)))
    return library_settings()(safe)
