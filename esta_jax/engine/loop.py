"""The compiled loop: `lax.while_loop` holds the stopping test and `vmap` runs the trials."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import batching
from esta_jax.core.evaluation import Evaluation
from esta_jax.engine.finish import final_gradient, finish, laid_out
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import ENDED, Kind, Problem, Trial
from esta_jax.inputs.call import Inputs, StaticSettings
from esta_jax.inputs.objective import Objective
from esta_jax.results.result import Result
from esta_jax.xla.packing import Packed, Packer
from esta_jax.xla.placement import Placement
from esta_jax.xla.plan import check_memory, make_plan
from esta_jax.xla.settings import library_settings

_PAUSE = -1
_ENDED_RANK = 33

# The most work that one call of `run` does; `None` is no limit. A step counts as its
# evaluations and this many more, so that an allowance lasts about as long in every phase.
_STEP_WORK = 8
Allowance = Array | None


class _Carry(NamedTuple):
    trial: Packed
    phase: Array
    allowance: Allowance


@dataclasses.dataclass(frozen=True)
class Loop:
    """Runs a group of packed trials, `vmapped` of them at a time, and `block` rounds to a test."""

    stepper: Stepper
    objective: Objective
    packer: Packer[Trial]
    vmapped: int
    block: int

    def run(
        self, group: Packed, problem: Problem, allowance: Allowance
    ) -> tuple[Packed, Allowance]:
        """Go on until all trials end or the allowance does, and return what is left of it.

        A trial that ends gives its row to one that waits. So does one whose age has doubled, which
        keeps all trials near one another if the run is cut short. Who shares a `vmap` thus depends
        on the trials alone, never on where a call of `run` ended.
        """
        if group[0].shape[1] == self.vmapped:
            return self._run_together(group, problem, allowance, others_wait=False)

        def ranks(group: Packed) -> Array:
            return _rank(self.packer.unpack(group))

        def unfinished(carry: tuple[Packed, Allowance]) -> Array:
            return (batching.lowest(ranks(carry[0]).min()) < _ENDED_RANK) & _allows(carry[1])

        def take_turn(carry: tuple[Packed, Allowance]) -> tuple[Packed, Allowance]:
            group, allowance = carry
            places = _next_in_line(ranks(group), self.vmapped)
            chosen = [_take(array, places) for array in group]
            chosen, allowance = self._run_together(chosen, problem, allowance, others_wait=True)
            return [_put(a, places, new) for a, new in zip(group, chosen, strict=True)], allowance

        return lax.while_loop(unfinished, take_turn, (group, allowance))

    def _run_together(
        self, packed: Packed, problem: Problem, allowance: Allowance, others_wait: bool
    ) -> tuple[Packed, Allowance]:
        first = self.packer.unpack(packed)
        first_rank = _rank(first)

        def elect(trials: Trial, packed: Packed, allowance: Allowance) -> _Carry:
            """The phase that all rows step through next."""
            wanted = trials.phase
            if others_wait:
                wanted = jnp.where(_rank(trials) == first_rank, wanted, _PAUSE)
            phase = jnp.where(_allows(allowance), batching.lowest(wanted.min()), _PAUSE)
            return _Carry(packed, phase, allowance)

        def loop_of(kind: Kind) -> Callable[[_Carry], _Carry]:
            rounds = self.block if kind.rows and kind.phases != (0,) else 1

            def one_round(phase: Array, packed: Packed) -> tuple[Trial, Packed]:
                before = self.packer.unpack(packed)
                after = self._each(lambda trial: self._step(kind, phase, trial, problem), before)
                return after, self.packer.repack(after, before, packed)

            def step(carry: _Carry) -> _Carry:
                packed, phase, left = carry
                left = None if left is None else left - rounds * (kind.cost + _STEP_WORK)
                if rounds == 1:
                    return elect(*one_round(phase, packed), left)
                packed = lax.fori_loop(0, rounds, lambda _, now: one_round(phase, now)[1], packed)
                return elect(self.packer.unpack(packed), packed, left)

            return lambda carry: lax.while_loop(lambda c: kind.includes(c.phase), step, carry)

        def through_kinds(carry: _Carry) -> _Carry:
            # A loop for each kind, not one switch: a loop updates in place, a branch copies.
            for kind in self.stepper.shapes.kinds:
                carry = loop_of(kind)(carry)
            return carry

        def going_on(carry: _Carry) -> Array:
            return (carry.phase != _PAUSE) & (carry.phase != ENDED)

        end = lax.while_loop(going_on, through_kinds, elect(first, packed, allowance))
        return end.trial, end.allowance

    def _each(self, step: Callable[[Trial], Trial], trials: Trial) -> Trial:
        """`vmap(step)`, in which a leaf that `step` leaves alone stays the very same array."""
        leaves, treedef = jax.tree.flatten(trials)

        def changes(own: list[Array]) -> list[Array | None]:
            after = jax.tree.leaves(step(jax.tree.unflatten(treedef, own)))
            return [None if new is old else new for new, old in zip(after, own, strict=True)]

        if self.vmapped > 1:
            changed = jax.vmap(changes)(leaves)
        else:  # A lone trial indexes with slices where `vmap` would gather.
            changed = changes([lax.squeeze(leaf, (0,)) for leaf in leaves])
            changed = jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), changed)
        pairs = zip(changed, leaves, strict=True)
        return jax.tree.unflatten(treedef, [old if new is None else new for new, old in pairs])

    def _step(self, kind: Kind, phase: Array, trial: Trial, problem: Problem) -> Trial:
        stepper, active = self.stepper, trial.phase == phase
        active = batching.among_rows(active) if self.block == 1 else active
        if not kind.rows:
            return stepper.tell(kind, phase, trial, problem, active=active)
        ask = stepper.ask(kind, phase, trial, problem)
        merit = functools.partial(stepper.traits.merit, stepper.weights(trial, problem))
        derivatives = stepper.traits.derivatives if kind.gradient else None

        def evaluate(x: Array) -> Evaluation:
            return self.objective.evaluation(x, problem.data, derivatives, merit)

        return stepper.tell(
            kind, phase, trial, problem, ask, jax.vmap(evaluate)(ask.points), active
        )


class Program:
    """`begin`, `loop` and `finish` run one group of trials; `run_all` runs all as one function."""

    @library_settings()
    def __init__(
        self,
        objective: Objective,
        static: StaticSettings,
        inputs: Inputs,
        placement: Placement,
        most: float = math.inf,
    ) -> None:
        """Only the shapes of `inputs` are read. A group has at `most` so many trials."""
        self.objective, self.static = objective, static
        self.stepper = Stepper(static, jax.eval_shape(Problem.of, inputs))
        check_memory(self.stepper.shapes.load().peak, placement)
        self.load, traits = self.stepper.shapes.load(objective), static.traits
        self.plan = make_plan(self.load, static.trials, placement, most, traits.in_lockstep)
        self._block = 1 if placement.platform == "cpu" else traits.block
        self.packer: Packer[Trial] = Packer(self.stepper.blank_trial, placement.platform)

    def begin(self, inputs: Inputs, span: Array) -> tuple[Packed, Problem]:
        """A group of trials, numbered from `span[0]`. Those from `span[1]` on have ended.

        `span[2]` is the problem's reserve.
        """
        problem = Problem.of(inputs, span[2])

        def create(number: Array) -> Trial:
            return self.stepper.create(inputs, problem, number, number < span[1])

        numbers = span[0] + jnp.arange(self.plan.size, dtype=jnp.int32)
        return self.packer.pack(jax.vmap(create)(numbers)), problem

    def loop(self, vmapped: int) -> Loop:
        """The loop that runs a group, `vmapped` trials at a time."""
        return Loop(self.stepper, self.objective, self.packer, vmapped, self._block)

    def finish(self, trials: Packed, problem: Problem, with_gradient: bool = True) -> Result:
        """The group's results so far."""

        def one(trial: Trial) -> Result:
            gradient = jnp.full_like(trial.x, jnp.nan)
            if with_gradient:
                gradient = final_gradient(self.objective, self.stepper, trial, problem)
            return laid_out(finish(self.stepper, trial, gradient, problem), self.static.layout)

        return jax.vmap(one)(self.packer.unpack(trials))

    def run_all(self, inputs: Inputs) -> Result:
        """All trials, from the start to the result."""

        def run(group: Array) -> Result:
            trials, problem = self.begin(
                inputs, jnp.int32([group * self.plan.size, self.static.trials, 0])
            )
            some_value = self.objective.measure(problem.box.low, problem.data)
            like = problem.box, problem.target, problem.limits, problem.tuning, some_value
            trials = batching.varying(trials, trials, *like)
            return self.finish(self.loop(self.plan.vmapped).run(trials, problem, None)[0], problem)

        if self.plan.groups == 1:
            return run(jnp.int32(0))
        results = lax.map(run, jnp.arange(self.plan.groups, dtype=jnp.int32))
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: self.static.trials], results)


def _allows(allowance: Allowance) -> Array:
    return jnp.asarray(True) if allowance is None else allowance > 0


def _rank(trial: Trial) -> Array:
    """How often the trial's age has doubled since step 512."""
    return jnp.where(trial.running, 32 - lax.clz((trial.steps >> 9) & (2**23 - 1)), _ENDED_RANK)


def _next_in_line(ranks: Array, vmapped: int) -> Array:
    """The `vmapped` trials of lowest rank. A table of comparisons compiles faster than a sort."""
    if vmapped == 1:
        return lax.argmin(ranks, 0, jnp.int32)
    index = lax.iota(jnp.int32, len(ranks))
    order = ranks * len(ranks) + index
    place = jnp.sum(order < order[:, None], axis=1, dtype=jnp.int32)
    return jnp.sum(index * (place == index[:vmapped, None]), axis=1, dtype=jnp.int32)


_DISTINCT: dict[str, Any] = {
    "mode": "promise_in_bounds",
    "unique_indices": True,
    "wrap_negative_indices": False,
}


def _take(array: Array, places: Array) -> Array:
    if places.ndim == 0:
        return lax.dynamic_index_in_dim(array, places, 1, allow_negative_indices=False)
    return array.at[:, places].get(**_DISTINCT)


def _put(array: Array, places: Array, rows: Array) -> Array:
    if places.ndim == 0:
        return lax.dynamic_update_index_in_dim(array, rows, places, 1, allow_negative_indices=False)
    return array.at[:, places].set(rows, **_DISTINCT)
