"""A curve and its measurements, as the residuals and the loss of a fit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core.pytree import Record, static
from esta_jax.fitting.losses import Loss
from esta_jax.fitting.measurements import Measurements, Types
from esta_jax.fitting.reading import Fit
from esta_jax.inputs.functions import split_aux
from esta_jax.inputs.layout import is_traced
from esta_jax.xla.settings import library_settings


class Curve(Record):
    """The user's model, and how it is called and judged. A Poisson `loss` has no counts yet."""

    model: Any
    jac: Any
    loss: Loss
    types: Types = static()
    is_jax: bool = static()
    is_batched: bool = static()
    has_aux: bool = static()

    def through(self, measured: Measurements) -> Fit:
        """Its fit to these."""
        loss, jac = self.loss, self.jac
        if loss.name == "poisson":
            loss = loss.replace(counts=_counts(measured))
        if callable(jac):
            jac = functools.partial(_jacobian, jac, measured, Types(self.types.given))
        return Fit(_Misfit(self, measured), loss, jac, measured)

    def predicted(self, x: Any, p: Any, *args: Any) -> Any:
        return self.types.call(self.model, x, p, *args)


def _counts(measured: Measurements) -> Any:
    sets = measured.sets()
    if any(one.sigma is not None for one in sets):
        raise ValueError(
            'With loss="poisson" the mean of a count fixes its noise. Leave sigma out.'
        )
    xp: Any = jnp if is_traced(sets) else np
    counts = xp.concatenate(
        [xp.where(True if s.kept is None else s.kept, s.y, 1).ravel() for s in sets]
    )
    if counts.dtype.kind == "c" or (xp is np and np.any(counts < 0)):
        raise ValueError(
            f'With loss="poisson" ydata are counts, but it holds {counts.min()}. Fit the raw '
            "counts, with the background in the model."
        )
    return counts


class _Misfit(Record):
    """A pytree, so that new data of the same shapes compile nothing."""

    curve: Curve
    measured: Measurements

    def __call__(self, p: Any, *args: Any) -> Any:
        if self.curve.is_jax:
            predicted = self.curve.predicted(self.measured.x, p, *args)
            with library_settings():
                return self._returned(jnp, predicted)
        with np.errstate(all="ignore"):  # Part of a wide box nearly always overflows.
            return self._returned(np, self.curve.predicted(self.measured.x, p, *args))

    def _returned(self, xp: Any, returned: Any) -> Any:
        if not self.curve.has_aux:
            return self._residuals(xp, returned)
        predicted, aux = split_aux(returned)
        return self._residuals(xp, predicted), aux

    def _residuals(self, xp: Any, predicted: Any) -> Any:
        sets = self.measured.sets()
        if sets[0] is self.measured:
            return self._of_set(xp, predicted, self.measured)
        structure: Any = jax.tree.structure(self.measured.y)
        is_list = isinstance(self.measured.y, list | tuple) and isinstance(predicted, list | tuple)
        try:
            parts = structure.flatten_up_to(
                type(self.measured.y)(predicted) if is_list else predicted
            )
        except ValueError:
            raise TypeError(f"The curve must return the structure of ydata, {structure}.") from None
        return [self._of_set(xp, *pair) for pair in zip(parts, sets, strict=True)]

    def _of_set(self, xp: Any, predicted: Any, measured: Measurements) -> Any:
        y, values = measured.y, np.asarray(None) if predicted is None else xp.asarray(predicted)
        kinds, is_shaped = (
            "iufV" + "c" * (y.dtype.kind == "c"),
            values.shape[self.curve.is_batched :],
        )
        if is_shaped not in ((), y.shape) or values.dtype.kind not in kinds:
            raise TypeError(
                f"The curve must return one {'real ' * ('c' not in kinds)}number for each of the "
                f"{y.size} rows, in shape {y.shape}, but it returned {values.dtype}"
                f"{list(values.shape)}."
            )
        if self.curve.loss.name != "poisson":
            return measured.weighed(xp, values - y)
        means = values + xp.zeros_like(y)
        # A row that is left out has the count 1 in `_counts`.
        return means if measured.kept is None else xp.where(measured.kept, means, 1)


def _jacobian(
    jac: Callable[..., Any], measured: Measurements, types: Types, p: Any, *args: Any
) -> np.ndarray:
    """Its rows follow the data sets in turn."""
    matrix, sets = np.asarray(types.call(jac, measured.x, p, *args)), measured.sets()
    ends = np.cumsum([one.y.size for one in sets])
    if matrix.ndim < 2 or matrix.size != ends[-1] * matrix.shape[-1]:
        raise TypeError(
            f"jac must return a row for each of {ends[-1]} measurements, not {matrix.shape}."
        )
    blocks = zip(np.split(matrix.reshape(ends[-1], -1).T, ends[:-1], 1), sets, strict=True)
    weighed = [one.weighed(np, block.reshape(-1, *one.y.shape)) for block, one in blocks]
    return np.hstack([block.reshape(len(block), -1) for block in weighed]).T
