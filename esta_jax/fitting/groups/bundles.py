"""Groups that share one call, and so one compiled program.

Those within a factor of two in length are padded to the longest, unless the model lets one row
affect another, as a convolution or a mean does. Then only groups of one length share a call.
"""

import dataclasses
import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from esta_jax.fitting.groups.rows import Table, one_of
from esta_jax.fitting.losses import SummedLoss
from esta_jax.fitting.measurements import Measurements
from esta_jax.fitting.misfit import Curve
from esta_jax.fitting.pointwise import Pointwise, on_the_host
from esta_jax.fitting.problem import FitProblem
from esta_jax.fitting.reading import Fit, Reader
from esta_jax.inputs.call import Call, of_group
from esta_jax.inputs.functions import Details, Functions
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.objective import Fitted, Objective
from esta_jax.results.result import Result
from esta_jax.runners.gathering import stacked
from esta_jax.runners.routes import is_inside, run_trials
from esta_jax.xla.placement import Placement
from esta_jax.xla.rowwise import is_rowwise

_MOST_PADDING = 2
# What is left of `max_time` once it has run out. A search then ends after its first batch.
_NO_TIME = 1e-9


class _OneOfMany(Fitted):
    """The summed loss of one group of a stack. Its place comes first, as `of_group` has it."""

    place: Any
    curve: Curve
    stack: Measurements

    def __call__(self, *arguments: Any) -> tuple[Any, Details]:
        fit = self.curve.through(one_of(self.stack, self.place))
        return SummedLoss(fit.fun, fit.loss, False)(*arguments)


class Deadline:
    """`max_time` is for all the searches of a fit together."""

    def __init__(self) -> None:
        self._spent = 0.0

    def run(self, call: Call[Any]) -> Result:
        controls, began = call.controls, time.monotonic()
        if controls.max_time is not None:
            left = max(controls.max_time - self._spent, _NO_TIME)
            controls = dataclasses.replace(controls, max_time=left)
        try:
            return run_trials(dataclasses.replace(call, controls=controls))
        finally:
            self._spent += time.monotonic() - began


class Bundle:
    """A Python function has a bundle for each group.

    Attributes:
        groups: Their numbers in the table. A group's *place* is that within this bundle.
        call: That of the first.
    """

    def __init__(
        self, groups: np.ndarray, table: Table, curve: Curve, reader: Reader, like: Call[Any]
    ) -> None:
        self.groups, self._stack = groups, table.stack(groups)
        self._curve, self._reader = curve, reader
        fit = curve.through(one_of(self._stack, 0))
        if curve.is_jax:
            fit = Fit(_OneOfMany(np.int32(0), curve, self._stack), fit.loss)
        self.call = reader.like(like, fit)
        if curve.is_jax and not is_inside(self.call):
            # Once for all groups. JAX may remember an array in another precision, but not a copy.
            data = self.call.inputs.data
            data = [jax.device_put(a.copy()) if isinstance(a, np.ndarray) else a for a in data]
            self.call = dataclasses.replace(self.call, inputs=self.call.inputs._replace(data=data))

    @functools.cached_property
    def is_one_batch(self) -> bool:
        """Whether the groups can be the trials of one search. An error would end all of those."""
        call = self.call
        if not isinstance(call.objective, Objective) or is_inside(call) or call.objective.can_raise:
            return False
        placement = Placement.of(call.controls.devices, call.inputs.data)
        return placement.is_one_device and call.static.traits.is_stepped

    def problem(self, place: Any) -> FitProblem:
        return self._reader.problem(self.call, self._curve.through(one_of(self._stack, place)))

    def alone(self, call: Call[Any], place: Any) -> Call[Any]:
        """`call` is this bundle's, perhaps with other settings. It becomes that of one group."""
        if not self._curve.is_jax:
            return call
        data = of_group(call.inputs.data, place if is_traced(place) else np.int32(place))
        return dataclasses.replace(call, inputs=call.inputs._replace(data=data))

    def searched(self, call: Call[Any], deadline: Deadline) -> Result:
        """Outside a trace: the results of such a `call`, with axes of groups and of trials."""
        if not self.is_one_batch:
            places = range(len(self.groups))
            return stacked([deadline.run(self.alone(call, place)) for place in places])
        shape = len(self.groups), call.static.trials
        found = deadline.run(self._together(call))
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found)

    def functions(self, call: Call[Any]) -> Iterator[Any]:
        """That of each group as `HostModel` takes it, with the programs that `call` has run."""
        places = range(len(self.groups))
        if self.is_one_batch:
            return map(Pointwise(self._together(call)).of_group, places)
        return (on_the_host(self.alone(call, place)) for place in places)

    def _together(self, call: Call[Any]) -> Call[Any]:
        static = dataclasses.replace(call.static, trials=len(self.groups) * call.static.trials)
        return dataclasses.replace(call, static=static, groups=len(self.groups))


def divided(groups: np.ndarray, table: Table, curve: Curve, like: Call[Any]) -> list[np.ndarray]:
    """These groups, in sets that can share a stack."""
    if not curve.is_jax:
        return list(groups[:, None])
    lengths, sets = np.array([len(table.rows[group]) for group in groups]), []
    while groups.size:
        joins = _MOST_PADDING * lengths >= lengths.max()
        shortest = groups[joins][np.argmin(lengths[joins])]
        if not _can_pad(shortest, groups[np.argmax(lengths)], table, curve, like):
            joins = lengths == lengths.max()
        sets.append(groups[joins])
        groups, lengths = groups[~joins], lengths[~joins]
    return sets


def _can_pad(short: int, long: int, table: Table, curve: Curve, like: Call[Any]) -> bool:
    layout, lengths = like.static.layout, (len(table.rows[short]), len(table.rows[long]))

    def traced(group: int) -> Any:
        rest, arrays = Functions.split(one_of(table.stack([group]), 0).x, trace_floats=False)

        def predicted(arrays: list[Any], p: Any) -> Any:
            return curve.predicted(rest.join(arrays), *layout.arguments(p), *like.args)

        return jax.make_jaxpr(predicted)(arrays, np.zeros(layout.size, layout.dtype))

    if lengths[0] == lengths[1]:
        return True
    try:
        traces = traced(short), traced(long)
    except Exception:  # The model fails on one of the lengths, and that group's own call says so.
        return False
    return is_rowwise(*traces, lengths)
