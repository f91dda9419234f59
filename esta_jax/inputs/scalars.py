"""The scalar arguments of `minimize`, checked."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core import checks
from esta_jax.core.protocol import Features, Solver, paper_budget
from esta_jax.inputs.layout import is_traced


def read_key(key: Any) -> Any:
    """Raw key words from a seed, a typed key or a raw key. Seed `s` equals `jax.random.key(s)`."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not -(2**63) <= int(key) < 2**64:
            raise ValueError(f"key={key} does not fit in 64 bits. Use a smaller seed.")
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jax.random.key_data(key)
        if key.shape in ((2,), (4,)) and key.dtype == np.uint32:
            return key
    raise TypeError(
        f"key must be one integer seed or one JAX key, not {key!r}. For many seeds, use trials=."
    )


def read_budget(max_evals: Any, solver: Solver, features: Features) -> Any:
    """The cap on `nfev + ngev`, in the widest integer that JAX's mode has."""
    counter = jax.dtypes.canonicalize_dtype(np.int64)
    limit = int(np.iinfo(counter).max)
    if max_evals is None:
        usual = (
            10**6 * max(features.size, 10) if solver.stops_itself else paper_budget(features.size)
        )
        return np.asarray(min(usual * solver._traits(features).budget_factor, limit), counter)
    budget = checks.integer("max_evals", max_evals)
    if budget > limit:
        raise ValueError(
            f"max_evals={max_evals} is above the limit of {limit:,} that {counter} can count. "
            'Lower it; jax.config.update("jax_enable_x64", True) gives 64-bit counts.'
        )
    return np.asarray(budget, counter)


def read_target(target: Any, dtype: np.dtype) -> Any:
    """The value at which a trial stops; `-inf` if there is none."""
    if target is None:
        return np.asarray(-np.inf, dtype)
    if is_traced(target) and jnp.shape(target) == ():
        return jnp.asarray(target, dtype)
    value = np.asarray(target)
    if value.shape != () or value.dtype.kind not in "iuf" or np.isnan(value):
        raise ValueError(f"target must be one real number or None, not {target!r}.")
    with np.errstate(over="ignore"):
        rounded = value.astype(dtype)
    # Never upward: a trial that reports the target has reached it.
    return np.asarray(np.nextafter(rounded, -np.inf) if rounded > value else rounded, dtype)
