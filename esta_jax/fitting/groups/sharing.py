"""One fit of all groups, in which some parameters are shared.

A global search of all parameters at once would have to hit every group's basin together. So a
*pilot* searches the groups with the most signal as one fit, which finds the shared parameters.
With those fixed, each group gets a global search of its own. A descent of all together follows,
and the last two steps repeat until no group finds a lower minimum.
"""

import dataclasses
import itertools
import math
import operator
from typing import Any

import jax
import numpy as np

from esta_jax.core.status import Status
from esta_jax.fitting.completing import on_host
from esta_jax.fitting.groups import pilot
from esta_jax.fitting.groups.bundles import Bundle, Deadline, divided
from esta_jax.fitting.groups.joined import JoinedModel
from esta_jax.fitting.groups.parameters import Parameters
from esta_jax.fitting.groups.rows import Table
from esta_jax.fitting.misfit import Curve
from esta_jax.fitting.models import OutOfBudgetError
from esta_jax.fitting.reading import Reader
from esta_jax.fitting.solving import fitted, warn
from esta_jax.inputs.call import Call
from esta_jax.inputs.layout import Layout, is_traced
from esta_jax.results.result import Result
from esta_jax.runners.gathering import stacked
from esta_jax.runners.interrupts import Interrupted
from esta_jax.runners.routes import is_inside

# The errors take a dense Jacobian, and their time grows with the cube of the parameters.
_MOST_PARAMETERS, _MOST_NUMBERS = 2000, 10**8
# The rounds end once the groups' own searches lower the loss by less than this share.
_LEAST_GAIN, _MOST_ROUNDS = 1e-6, 8
# The pilot, the groups' own searches and the descents each have an equal part of the budget.
_PARTS = 3
_CUT_SHORT = (Status.MAX_EVALS, Status.INTERRUPTED)


def fitted_together(
    table: Table,
    curve: Curve,
    reader: Reader,
    like: Call[Any],
    has_trials: bool,
    is_shared: np.ndarray,
) -> Result:
    parameters = Parameters(like.static.layout, is_shared, len(table.rows))
    size, rows = len(parameters.sources), table.measured.y.size
    if size > _MOST_PARAMETERS or size * rows > _MOST_NUMBERS:
        raise ValueError(
            f"The groups have {size:,} parameters and {rows:,} measurements in all. With shared, "
            f"the limits are {_MOST_PARAMETERS:,} parameters, and {_MOST_NUMBERS:,} for their "
            "product. Fit a part of the groups, and then fix the shared parameters for all."
        )
    if curve.is_jax and (is_inside(like) or is_traced(table.measured)):
        # The other steps need Python, so the pilot takes all groups.
        groups = np.arange(len(table.rows))
        call, fit, order = pilot.read_pilot(groups, table, curve, reader, like, is_shared)
        result, _ = fitted(call, reader.problem(call, fit))
    else:
        fit_of_all = _FitOfAll(table, curve, reader, like, parameters)
        try:
            result, order = fit_of_all.trials(), fit_of_all.order
        except Interrupted:  # Its result is that of one step, and no fit of all groups.
            raise Interrupted from None
    result = parameters.spread(result, table.labels, order)
    return result if has_trials else jax.tree.map(operator.itemgetter(0), result)


class _FitOfAll:
    """On the host.

    Attributes:
        order: That of the groups in the vector of parameters.
    """

    def __init__(
        self, table: Table, curve: Curve, reader: Reader, like: Call[Any], parameters: Parameters
    ) -> None:
        self._parameters, self._deadline = parameters, Deadline()
        self._budget = max(int(like.inputs.max_evals) // _PARTS, 1)
        chosen = pilot.chosen_groups(table, parameters.is_shared)
        frugal = Reader(reader.options | {"max_evals": self._budget}, reader.wanted)
        self._pilot, _, self._piloted = pilot.read_pilot(
            chosen, table, curve, frugal, like, parameters.is_shared
        )
        like = dataclasses.replace(like, static=dataclasses.replace(like.static, trials=1))
        # A group whose rows are all left out comes last, and gets no search: it is one plateau.
        is_empty = table.counts() == 0
        searched = divided(np.flatnonzero(~is_empty), table, curve, like)
        sets = searched + divided(np.flatnonzero(is_empty), table, curve, like)
        self._bundles = [Bundle(groups, table, curve, reader, like) for groups in sets]
        self._searched, self.order = self._bundles[: len(searched)], np.concatenate(sets)

        self._problems = [b.problem(i) for b in self._bundles for i in range(len(b.groups))]
        first, joined = jax.device_get(self._problems[0]), pilot.joined_fit(self._problems)
        self._problem = first.replace(
            space=jax.tree.map(lambda vector: vector[parameters.sources], first.space),
            loss=joined.loss,
            measured=joined.measured,
            omitted=sum(own.omitted for own in self._problems),
            layout=Layout(jax.tree.structure(0), ((len(parameters.sources),),), first.dtype),
        )

    def trials(self) -> Result:
        piloted, done, messages = self._deadline.run(self._pilot), [], []
        for number in range(len(piloted.fun)):
            functions = [f for bundle in self._bundles for f in bundle.functions(bundle.call)]
            model = JoinedModel(functions, self._problems, self._parameters.places, self._budget)
            with np.errstate(all="ignore"), model.searching():
                trial = self._trial(
                    jax.tree.map(operator.itemgetter(number), piloted), model, number
                )
            done.append(on_host(trial, model, self._problem))
            messages.append(model.warning)
        result = stacked(done)
        warn(messages[int(result._best_place())])
        return result

    def _trial(self, piloted: Result, model: JoinedModel, number: int) -> Result:
        """Its counts are of all groups: one value is a value of each."""
        places, is_shared = self._parameters.places, self._parameters.is_shared
        x, fun, has_converged = self._start(piloted.x), np.inf, False
        statuses, counts = [int(piloted.status)], np.zeros(2, int)
        try:
            for round_ in range(_MOST_ROUNDS):
                values = np.fmin(model.values(x), np.inf)
                fun, left = values.sum(), self._budget - counts.sum()
                if not is_shared.all():
                    own = self._searched_apart(x[places[0]], left, number * _MOST_ROUNDS + round_)
                    statuses += own.status.tolist()
                    counts += [math.ceil(own.nfev.mean()), math.ceil(own.ngev.mean())]
                    values = values[: len(own.fun)]
                    lowest = np.fmin(values, own.fun)
                    if round_ and not lowest.sum() < (1 - _LEAST_GAIN) * fun:
                        break
                    lowered = np.flatnonzero(lowest < values)
                    x[places[lowered]], fun = own.x[lowered], lowest.sum()
                if not np.isfinite(fun):
                    break
                model.forget_steps()
                x, has_converged = self._descended(model, x)
                fun = model.value(x)
                if is_shared.all() or counts.sum() >= self._budget:
                    break
        except OutOfBudgetError:
            statuses.append(Status.MAX_EVALS)

        status = Status.CONVERGED if has_converged else Status.STALLED
        status = next((one for one in _CUT_SHORT if one in statuses), status)
        status = status if np.isfinite(fun) else Status.NO_FINITE_VALUE
        share, dtype = len(self._piloted) / len(places), piloted.fun.dtype
        nfev, ngev = np.ceil(share * np.array([piloted.nfev, piloted.ngev])) + counts
        return piloted.replace(
            x=x.astype(dtype),
            fun=dtype.type(fun),
            status=np.int32(status),
            success=np.bool_(status == Status.CONVERGED),
            nfev=nfev.astype(piloted.nfev.dtype),
            ngev=ngev.astype(piloted.ngev.dtype),
            history=None,
            is_local_minimum=np.bool_(has_converged),
        )

    def _descended(self, model: JoinedModel, x: np.ndarray) -> tuple[np.ndarray, bool]:
        """A descent moves no integer, so each shared one then steps by 1 while that gains."""
        is_shared, space = self._parameters.is_shared, self._problem.space
        x, has_converged = model.descended(x, is_shared, self._problem)
        if space.integer is None:
            return x, has_converged
        integers = np.flatnonzero(space.integer[: is_shared.sum()])
        for place, step in itertools.product(integers, (1, -1)):
            while space.lower[place] <= x[place] + step <= space.upper[place]:
                fun, neighbour = model.value(x), x + step * (np.arange(x.size) == place)
                found = model.descended(neighbour, is_shared, self._problem)
                if not model.value(found[0]) < fun:
                    break
                x, has_converged = found
        return x, has_converged

    def _start(self, piloted: np.ndarray) -> np.ndarray:
        """A group that was not in the pilot has the parameters of one that was."""
        own = piloted[self._parameters._replace(groups=len(self._piloted)).places]
        by_group = np.tile(own[0], (self._parameters.groups, 1))
        by_group[self._piloted] = own
        x = np.zeros(self._problem.layout.size)
        x[self._parameters.places] = by_group[self.order]
        return x

    def _searched_apart(self, shared: np.ndarray, budget: int, attempt: int) -> Result:
        """Each group's own global search, with its shared parameters fixed. Its `x` is flat."""

        def fixed(vector: Any) -> Any:
            return np.where(self._parameters.is_shared, shared, vector).astype(vector.dtype)

        found = []
        for bundle in self._searched:
            inputs = bundle.call.inputs
            lower, upper, x0, starts = jax.tree.map(fixed, (*inputs.space[:3], inputs.starts))
            inputs = inputs._replace(
                key=np.asarray(inputs.key) ^ np.uint32(attempt + 1),
                space=inputs.space._replace(lower=lower, upper=upper, x0=x0),
                starts=starts,
                max_evals=np.asarray(budget, inputs.max_evals.dtype),
            )
            call = dataclasses.replace(bundle.call, inputs=inputs)
            found.append(bundle.searched(call, self._deadline))
        result = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:, 0], *found)
        return result.replace(x=self._parameters.layout.flatten(result.x))
