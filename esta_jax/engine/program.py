"""The pure functions that run the trials of one objective and blueprint."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import batching
from esta_jax.engine.compiled import Loop
from esta_jax.engine.finish import final_gradient, finish, laid_out
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Problem, Trial
from esta_jax.inputs.call import Inputs, StaticSettings
from esta_jax.inputs.objective import Objective
from esta_jax.results.result import Result
from esta_jax.xla.packing import Packed, Packer
from esta_jax.xla.placement import Placement
from esta_jax.xla.plan import check_memory, make_plan
from esta_jax.xla.settings import library_settings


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

    def loop(self, width: int) -> Loop:
        """The loop that runs a group, `width` trials at a time."""
        return Loop(self.stepper, self.objective, self.packer, width, self._block)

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
            return self.finish(self.loop(self.plan.width).run(trials, problem, None)[0], problem)

        if self.plan.groups == 1:
            return run(jnp.int32(0))
        results = lax.map(run, jnp.arange(self.plan.groups, dtype=jnp.int32))
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: self.static.trials], results)
