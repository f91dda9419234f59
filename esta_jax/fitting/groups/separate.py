"""Each group as a fit of its own. One that cannot be fitted gets a status, and harms no other."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core.status import Status
from esta_jax.fitting.completing import completed
from esta_jax.fitting.groups.bundles import Bundle, Deadline, divided
from esta_jax.fitting.groups.rows import Table
from esta_jax.fitting.misfit import Curve
from esta_jax.fitting.reading import Reader
from esta_jax.fitting.solving import fitted, warn
from esta_jax.inputs.call import Call
from esta_jax.inputs.layout import is_traced
from esta_jax.results.fits import Reason
from esta_jax.results.groups import Groups
from esta_jax.results.result import Result
from esta_jax.runners.gathering import stacked
from esta_jax.runners.routes import is_inside
from esta_jax.xla.settings import library_settings


def fitted_apart(
    table: Table, curve: Curve, reader: Reader, like: Call[Any], has_trials: bool
) -> Result:
    """With a leading axis of groups."""
    space, counts = like.inputs.space, table.counts()
    free = 1 if is_traced(space) else max(np.sum(space.lower < space.upper), 1)
    if counts.max() < free:
        raise ValueError(
            f"No group has the {free} measurements that its free parameters need: the largest has "
            f"{counts.max()}. Check the labels, or fix or share some parameters."
        )
    sets = divided(np.flatnonzero(counts >= free), table, curve, like)
    bundles = [Bundle(groups, table, curve, reader, like) for groups in sets]
    if curve.is_jax and is_inside(bundles[0].call):
        parts, order = [_in_trace(bundle) for bundle in bundles], np.concatenate(sets)
    else:
        found = _on_host(bundles, table.labels)
        parts, order = [stacked(list(found.values()))], np.array(list(found))
    unfitted = np.setdiff1d(np.arange(len(counts)), order)
    statuses = np.where(counts[unfitted] < free, Status.TOO_FEW_ROWS, Status.RAISED)
    places = np.argsort(np.concatenate([order, unfitted]))

    @library_settings()
    def in_order(*leaves: Any) -> Any:
        joined = (jnp if is_traced(leaves) else np).concatenate(leaves)[places]
        return joined if has_trials else joined[:, 0]

    result = jax.tree.map(in_order, *parts, _blank(parts[0], statuses, reader.wanted.level))
    return result.replace(_groups=Groups(table.labels))


def _in_trace(bundle: Bundle) -> Result:
    def of_group(place: Any) -> Result:
        with library_settings():
            problem = bundle.problem(place)
        return fitted(bundle.alone(bundle.call, place), problem)[0]

    return jax.vmap(of_group)(jnp.arange(len(bundle.groups), dtype=np.int32))


def _on_host(bundles: list[Bundle], labels: np.ndarray) -> dict[int, Result]:
    """By group, for those whose model raised no error. If there are none, the error is raised."""
    found, failures, messages, deadline = {}, {}, [], Deadline()
    for bundle in bundles:
        call = bundle.call
        batch = bundle.searched(call, deadline) if bundle.is_one_batch else None
        for place, function in enumerate(bundle.functions(call)):
            group, own = int(bundle.groups[place]), bundle.alone(call, place)
            try:
                trials = jax.tree.map(operator.itemgetter(place), batch) or deadline.run(own)
                found[group], message = completed(trials, own, bundle.problem(place), function)
            except Exception as error:
                failures[group] = error
            else:
                messages += [f"In the group {labels[group]}: {message}"] * bool(message)
    if failures:
        group = min(failures)
        if not found:
            raise failures[group]
        warn(
            f"The model raised an error in {len(failures)} of the groups, which were not fitted. "
            f"In the group {labels[group]} it was {failures[group]!r}."
        )
    warn(next(iter(messages), None))
    return found


def _blank(like: Result, statuses: np.ndarray, level: float | None) -> Result:
    """The results of groups that have these statuses, and no fit."""

    def nothing(leaf: Any) -> np.ndarray:
        shape = len(statuses), *leaf.shape[1:]
        return np.full(shape, np.nan if leaf.dtype.kind == "f" else 0, leaf.dtype)

    blank: Any = jax.tree.map(nothing, like)
    blank.status[:], blank.reasons[:] = statuses[:, None], Reason.NO_FIT
    if level:
        blank.interval.level[:] = level
    return blank
