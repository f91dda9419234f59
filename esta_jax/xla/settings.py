"""JAX's settings: those that the library's own code is traced under, and the caller's."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import jax.experimental

T = TypeVar("T")

# The settings that change what a function computes.
INHERITED = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)

_config: Any = jax.config


@dataclasses.dataclass(frozen=True)
class Promotion:
    """The rules by which arrays of different types and ranks combine."""

    types: str = "standard"
    ranks: str = "allow"

    @classmethod
    def current(cls) -> "Promotion":
        return cls(_config.jax_numpy_dtype_promotion, _config.jax_numpy_rank_promotion)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with jax.numpy_dtype_promotion(self.types), jax.numpy_rank_promotion(self.ranks):
            yield


@contextlib.contextmanager
def library_settings() -> Iterator[None]:
    """A block, or a decorator, for the library's own array code. It holds for this thread alone.

    That code relies on NumPy's promotion, which a user may have forbidden for theirs. And an
    accelerator rounds the factors of a float32 matrix product to three digits by default, even
    where only our batch has turned the user's `A @ x` into one.
    """
    precision = _config.jax_default_matmul_precision or "highest"
    with Promotion().applied(), jax.default_matmul_precision(precision):
        yield


def inherited() -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator that gives a function this thread's settings, on whichever thread it runs."""
    names = (*INHERITED, "default_device")
    values = {name: getattr(_config, f"jax_{name}", None) for name in names}

    def decorated(fun: Callable[..., T]) -> Callable[..., T]:
        def with_settings(*args: Any) -> T:
            with contextlib.ExitStack() as stack:
                for name, value in values.items():
                    home = jax if hasattr(jax, name) else jax.experimental
                    if hasattr(home, name):
                        stack.enter_context(getattr(home, name)(value))
                return fun(*args)

        return with_settings

    return decorated


def settings_token() -> Hashable:
    """A value that changes exactly when a change of settings would make `jax.jit` trace again."""
    return _new_token.eval_shape()


@jax.tree_util.register_static
class _Token:
    pass


@jax.jit
def _new_token() -> _Token:
    return _Token()
