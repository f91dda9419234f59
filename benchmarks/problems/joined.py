"""Many objectives as one, so that a solver compiles once for all of them."""

from collections.abc import Callable, Sequence

import jax


def joined(functions: Sequence[Callable[[jax.Array], jax.Array]]) -> Callable[..., jax.Array]:
    """`fun(x, which)`, which is `functions[which](x)`."""
    return lambda x, which: jax.lax.switch(which, functions, x)
