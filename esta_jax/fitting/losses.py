"""Residuals summed into one value, under SciPy's losses. `xp` is NumPy or `jax.numpy`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core import checks
from esta_jax.core.pytree import Record, static
from esta_jax.inputs.functions import Details, split_aux
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.objective import Fitted
from esta_jax.xla.settings import library_settings

# Keeps a Poisson weight finite, in float32 too.
_LEAST_MEAN = 1e-20


class Terms(NamedTuple):
    """Of each residual r: its cost, and half of that cost's derivatives.

    Attributes:
        weights: The score over r.
        bends: Half the second derivative.
        scores: Half the first.
    """

    costs: Any
    weights: Any
    bends: Any
    scores: Any = None


def _huber(xp: Any, z: Any) -> Terms:
    root = xp.sqrt(xp.maximum(z, 1))
    return Terms(xp.where(z <= 1, z, 2 * root - 1), 1 / root, (z <= 1).astype(z.dtype))


def _soft_l1(xp: Any, z: Any) -> Terms:
    root = xp.sqrt(1 + z)
    return Terms(2 * z / (root + 1), 1 / root, root**-3)


def _arctan(xp: Any, z: Any) -> Terms:
    weight = 1 / (1 + z**2)
    return Terms(xp.arctan(z), weight, weight * (4 * weight - 3))


def _poisson(xp: Any, means: Any, counts: Any) -> Terms:
    """The deviance. With these weights, a Gauss-Newton step is one of Fisher's scoring."""
    excess, some, is_far = means - counts, xp.where(counts > 0, counts, 1), means < counts / 2
    # The excess keeps the digits of a mean near its count, and loses those of a far smaller one.
    logs = xp.log(xp.where(is_far, means / some, 1)) + xp.log1p(xp.where(is_far, 0, excess / some))
    costs = xp.where(means >= 0, 2 * (excess - counts * logs), xp.nan)
    scores = xp.where(counts > 0, excess / means, 1)
    return Terms(costs, 1 / xp.maximum(means, _LEAST_MEAN), xp.ones_like(costs), scores)


# Each is a function of the squared residual, in units of `f_scale`.
_LOSSES: dict[str, Callable[[Any, Any], Terms]] = {
    "linear": lambda xp, z: Terms(z, xp.ones_like(z), xp.ones_like(z)),
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": lambda xp, z: Terms(xp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) ** 2),
    "arctan": _arctan,
}


class Loss(Record):
    """A fit's `loss` and `f_scale`. The Poisson loss has `counts`, and takes their means."""

    scale: Any
    counts: Any
    name: str = static()

    @classmethod
    def read(cls, name: Any, scale: Any) -> "Loss":
        if isinstance(name, str) and name == "poisson":
            raise ValueError('loss="poisson" needs the counts themselves. Use curve_fit.')
        scale = scale if is_traced(scale) else checks.positive("f_scale", scale)
        return cls(scale, None, checks.one_of("loss", name, _LOSSES))

    @property
    def is_robust(self) -> bool:
        return self.name not in ("linear", "poisson")

    def terms(self, xp: Any, residuals: Any) -> Terms:
        if self.name == "poisson":
            return _poisson(xp, residuals, self.counts)
        if self.name == "linear":
            return _LOSSES[self.name](xp, residuals**2)._replace(scores=residuals)
        terms = _LOSSES[self.name](xp, (residuals / self.scale) ** 2)
        return terms._replace(costs=self.scale**2 * terms.costs, scores=terms.weights * residuals)


class SummedLoss(Fitted):
    """A JAX function of residuals, as an objective. Without a `loss` it returns the sum itself."""

    fun: Any
    loss: Loss | None
    has_aux: bool = static()

    def __call__(self, *arguments: Any) -> tuple[Any, Details]:
        returned = self.fun(*arguments)
        returned, aux = split_aux(returned) if self.has_aux else (returned, None)
        if self.loss is None:
            return returned, Details(aux)
        with library_settings():
            residuals = as_residuals(jnp, returned)
            terms = self.loss.terms(jnp, residuals)
            return jnp.sum(terms.costs), Details(aux, residuals, terms.weights, terms.scores)


def as_residuals(xp: Any, returned: Any, leading: tuple[int, ...] = ()) -> Any:
    """A pytree as one real vector after the `leading` axes. A complex residual counts as two."""
    is_plain = xp is np and type(returned) is np.ndarray and returned.dtype == float
    if is_plain and not leading and returned.size:  # The usual case, at every call of a model.
        return returned.flatten()
    parts = []
    for leaf in [returned] if isinstance(returned, np.ndarray) else jax.tree.leaves(returned):
        array = leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)
        is_number = array.dtype.kind in "biuc" or jnp.issubdtype(array.dtype, jnp.floating)
        if not is_number or array.shape[: len(leading)] != leading:
            batch = f", with the {leading[0]} points on the leading axis" if leading else ""
            raise TypeError(f"fun must return residuals as numbers{batch}, but gave {leaf!r}.")
        for part in (array.real, array.imag) if array.dtype.kind == "c" else (array,):
            parts.append(part.reshape(*leading, -1))
    if not sum(part.size for part in parts):
        raise TypeError(f"fun must return at least one residual, but it returned {returned!r}.")
    joined = xp.concatenate(parts, -1)
    return joined.astype(float if xp is np else xp.result_type(joined, float))
