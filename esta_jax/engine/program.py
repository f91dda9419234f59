"""The pure functions that run the trials of one objective and blueprint."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import lanes
from esta_jax.engine.finish import final_gradient, finish
from esta_jax.engine.loop import Loop
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Setting, Trial
from esta_jax.inputs.call import Blueprint, Inputs
from esta_jax.inputs.objective import Objective
from esta_jax.results.result import Result
from esta_jax.xla.packing import Packed, Packer
from esta_jax.xla.placement import Placement
from esta_jax.xla.plan import check_memory, make_plan
from esta_jax.xla.settings import library_settings


class Program:
    """`begin`, `loop` and `finish` run one group of trials; `whole` runs all as one function."""

    @library_settings()
    def __init__(
        self,
        objective: Objective,
        blueprint: Blueprint,
        inputs: Inputs,
        placement: Placement,
        most: float = math.inf,
    ) -> None:
        """Only the shapes of `inputs` are read. A group has at `most` so many trials."""
        self.objective, self.blueprint = objective, blueprint
        setting, has_gradient = jax.eval_shape(Setting.of, inputs), objective.mode is not None
        self.stepper = Stepper(blueprint, setting, has_gradient)
        check_memory(self.stepper.load().peak, placement)
        self.load = self.stepper.load(objective)
        self.plan = make_plan(self.load, blueprint.trials, placement, most)
        self._block = 1 if placement.platform == "cpu" else blueprint.solver._block
        self.packer: Packer[Trial] = Packer(self.stepper.blank_trial, placement.platform)

    def begin(self, inputs: Inputs, span: Array) -> tuple[Packed, Setting]:
        """A group of trials, numbered from `span[0]`. Those from `span[1]` on have ended."""
        setting = Setting.of(inputs)

        def create(number: Array) -> Trial:
            return self.stepper.create(inputs, setting, number, number < span[1])

        numbers = span[0] + jnp.arange(self.plan.size, dtype=jnp.int32)
        return self.packer.pack(jax.vmap(create)(numbers)), setting

    def loop(self, width: int) -> Loop:
        """The loop that runs a group, `width` trials at a time."""
        return Loop(self.stepper, self.objective, self.packer, width, self._block)

    def finish(self, trials: Packed, setting: Setting, with_gradient: bool = True) -> Result:
        """The group's results so far."""
        solver, layout = self.blueprint.solver, self.blueprint.layout

        def one(trial: Trial) -> Result:
            gradient = jnp.full_like(trial.x, jnp.nan)
            if with_gradient:
                gradient = final_gradient(self.objective, self.stepper, trial, setting)
            return finish(solver, trial, gradient, setting, layout)

        return jax.vmap(one)(self.packer.unpack(trials))

    def whole(self, inputs: Inputs) -> Result:
        """All trials, from the start to the result."""

        def run(group: Array) -> Result:
            trials, setting = self.begin(
                inputs, jnp.int32([group * self.plan.size, self.blueprint.trials])
            )
            some_value = self.objective.measure(setting.box.low, setting.data)
            like = setting.box, setting.target, setting.limits, setting.tuning, some_value
            trials = lanes.varying(trials, trials, *like)
            return self.finish(
                self.loop(self.plan.width).advance(trials, setting, None)[0], setting
            )

        if self.plan.groups == 1:
            return run(jnp.int32(0))
        results = lax.map(run, jnp.arange(self.plan.groups, dtype=jnp.int32))
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: self.blueprint.trials], results)
