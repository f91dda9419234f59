"""Each group as a fit of its own. One that cannot be fitted gets a status, and harms no other."""

import operator
from collections.abc import Callable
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
from esta_jax.results.group_table import label_text
from esta_jax.results.groups import Groups
from esta_jax.results.result import Axes, Result
from esta_jax.runners.gathering import presented, stacked
from esta_jax.runners.interrupts import Interrupted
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
    # Those of the groups that end without a fit.
    statuses = np.where(counts < free, Status.TOO_FEW_ROWS, Status.INTERRUPTED)

    def of_all(parts: list[Result], order: Any) -> Result:
        """`parts` hold the fitted groups, in this `order`."""
        unfitted = np.setdiff1d(np.arange(len(counts)), order)
        places = np.argsort(np.concatenate([order, unfitted]))

        @library_settings()
        def in_order(*leaves: Any) -> Any:
            joined = (jnp if is_traced(leaves) else np).concatenate(leaves)[places]
            return joined if has_trials else joined[:, 0]

        blank = _blank(parts[0], statuses[unfitted], reader.wanted.level)
        result = jax.tree.map(in_order, *parts, blank)
        return result.replace(_groups=Groups(table.labels), _axes=Axes(has_trials))

    def bundled(groups: np.ndarray) -> Bundle:
        return Bundle(groups, table, curve, reader, like)

    if curve.is_jax and (is_inside(like) or is_traced(table.measured)):
        return of_all([_in_trace(bundled(groups)) for groups in sets], np.concatenate(sets))
    fits = _FitsOnHost()

    def so_far() -> Result:
        statuses[list(fits.errors)] = Status.RAISED
        return of_all([stacked(list(fits.found.values()))], list(fits.found))

    try:
        fits.run(sets, bundled)
    except KeyboardInterrupt:
        raise Interrupted(presented(so_far(), like) if fits.found else None) from None
    fits.report(table.labels)
    return so_far()


def _in_trace(bundle: Bundle) -> Result:
    def of_group(place: Any) -> Result:
        with library_settings():
            problem = bundle.problem(place)
        return fitted(bundle.alone(bundle.call, place), problem)[0]

    return jax.vmap(of_group)(jnp.arange(len(bundle.groups), dtype=np.int32))


class _FitsOnHost:
    """What has become of the groups so far. Each attribute is a dict by their numbers."""

    def __init__(self) -> None:
        self.found: dict[int, Result] = {}
        self.errors: dict[int, Exception] = {}
        self._warnings: dict[int, str] = {}
        self._deadline = Deadline()

    def run(self, sets: list[np.ndarray], bundled: Callable[[np.ndarray], Bundle]) -> None:
        for groups in sets:
            try:
                bundle = bundled(groups)
            except Exception as error:  # JAX cannot trace the model for so many rows.
                self.errors |= dict.fromkeys(groups.tolist(), error)
            else:
                self._fit(bundle)

    def report(self, labels: np.ndarray) -> None:
        """If the model raised an error in every group, the first is raised."""
        if self.errors:
            group, error = min(self.errors.items())
            if not self.found:
                raise error
            warn(
                f"The model raised an error in {len(self.errors):,} of {len(labels):,} groups, "
                f"whose status is RAISED. In the group {label_text(labels[group])} it was "
                f"{type(error).__name__}: {error}"
            )
        if self._warnings:
            group, message = min(self._warnings.items())
            others = f", the first of {len(self._warnings):,}" * (len(self._warnings) > 1)
            warn(f"In the group {label_text(labels[group])}{others}: {message}")

    def _fit(self, bundle: Bundle) -> None:
        call = bundle.call
        batch = bundle.searched(call, self._deadline) if bundle.is_one_batch else None
        for place, function in enumerate(bundle.functions(call)):
            group, own = int(bundle.groups[place]), bundle.alone(call, place)
            try:
                trials = jax.tree.map(operator.itemgetter(place), batch) or self._deadline.run(own)
                self.found[group], message = completed(trials, own, bundle.problem(place), function)
            except Exception as error:
                self.errors[group] = error
            else:
                if message:
                    self._warnings[group] = message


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
