"""A few groups as one ordinary fit, whose global search finds the parameters that they share."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core import precision
from esta_jax.core.pytree import Record, static
from esta_jax.fitting.groups.bundles import divided
from esta_jax.fitting.groups.parameters import Parameters
from esta_jax.fitting.groups.rows import Table, one_of
from esta_jax.fitting.losses import as_residuals
from esta_jax.fitting.measurements import Measurements
from esta_jax.fitting.misfit import Curve
from esta_jax.fitting.reading import Fit, Reader
from esta_jax.inputs.call import Call
from esta_jax.inputs.layout import Layout, is_traced
from esta_jax.xla.settings import library_settings

# It takes groups until it has about so many parameters. It takes more, up to the second number,
# until so many measurements are left for each shared parameter once the groups' own are fitted.
_PARAMETERS, _MOST_PARAMETERS, _MEASUREMENTS_FOR_EACH = 16, 100, 10


def chosen_groups(table: Table, is_shared: np.ndarray) -> np.ndarray:
    """Those whose data vary the most. A flat curve says little of its shape."""
    shared, own = np.sum(is_shared), np.sum(~is_shared)
    if not own:
        return np.arange(len(table.rows))
    _, y, sigma, *_ = table.measured
    counted = True if table.measured.counted is None else table.measured.counted
    weights = np.broadcast_to(counted / (1 if sigma is None else sigma) ** 2, y.shape)

    def variation(rows: np.ndarray) -> float:
        if not weights[rows].any():
            return 0
        return np.sum(
            weights[rows] * np.abs(y[rows] - np.average(y[rows], None, weights[rows])) ** 2
        )

    counts = table.counts()
    spare = np.maximum(counts - own, 0)
    order = np.lexsort((-np.array(list(map(variation, table.rows))), spare == 0))
    order = order[counts[order] > 0]
    needed = np.searchsorted(np.cumsum(spare[order]), _MEASUREMENTS_FOR_EACH * shared) + 1
    least, most = (max((size - shared) // own, 2) for size in (_PARAMETERS, _MOST_PARAMETERS))
    return order[: np.clip(needed, least, most)]


def read_pilot(
    groups: np.ndarray,
    table: Table,
    curve: Curve,
    reader: Reader,
    like: Call[Any],
    is_shared: np.ndarray,
) -> tuple[Call[Any], Fit, np.ndarray]:
    """Its call and its fit, of the vector of `Parameters`; and the order of the groups in that."""
    sets, layout = divided(groups, table, curve, like), like.static.layout
    stacks, parameters = list(map(table.stack, sets)), Parameters(layout, is_shared, len(groups))
    with library_settings():
        fits = [curve.through(one_of(s, place)) for s in stacks for place in range(len(s.y))]
        fit = joined_fit(fits)
    if curve.is_jax:
        places = np.split(parameters.places, np.cumsum(list(map(len, sets)))[:-1])
        fit = fit._replace(fun=_Stacked(curve, stacks, places, layout))
    else:
        funs = [own.fun for own in fits]
        fit = fit._replace(fun=functools.partial(_in_turn, funs, parameters.places, layout))

    given = like.inputs.space, like.inputs.starts, like.inputs.linear
    space, starts, linear = jax.tree.map(lambda vector: vector[..., parameters.sources], given)
    marks = {"integrality": space.integer, "log": space.log}
    x0, reader = space.x0 if starts is None else None, Reader(reader.options | marks, reader.wanted)
    with precision.mode(like.static.x64):
        call = reader.read(fit, space.lower, space.upper, x0, starts)
    if call.inputs.linear is not None:  # One group's trace shows them better.
        call = dataclasses.replace(call, inputs=call.inputs._replace(linear=linear))
    return call, fit, np.concatenate(sets)


def joined_fit(fits: Sequence[Any]) -> Fit:
    """The loss and the measurements of all these groups, whose residuals follow one another."""
    loss, measured = fits[0].loss, [fit.measured for fit in fits]
    if loss.counts is not None:
        counts = [fit.loss.counts for fit in fits]
        loss = loss.replace(counts=(jnp if is_traced(counts) else np).concatenate(counts))
    return Fit(None, loss, None, Measurements(*map(list, zip(*measured, strict=True))))


class _Stacked(Record):
    """The residuals of a JAX model, with one `vmap` for each stack."""

    curve: Curve
    stacks: list[Measurements]
    places: list[np.ndarray]
    layout: Layout = static()

    def __call__(self, vector: Any, *args: Any) -> list[Any]:
        def of_group(stack: Measurements, place: Any, x: Any) -> Any:
            with library_settings():
                fit = self.curve.through(one_of(stack, place))
            residuals = fit.fun(*self.layout.arguments(x), *args)
            with library_settings():
                return as_residuals(jnp, residuals)

        return [
            jax.vmap(functools.partial(of_group, stack))(jnp.arange(len(places)), vector[places])
            for stack, places in zip(self.stacks, self.places, strict=True)
        ]


def _in_turn(
    funs: list[Callable[..., Any]], places: np.ndarray, layout: Layout, vector: Any, *args: Any
) -> list[Any]:
    pairs = zip(funs, places, strict=True)
    return [fun(*layout.arguments(vector[..., own]), *args) for fun, own in pairs]
