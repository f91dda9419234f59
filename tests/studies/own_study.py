"""A user's solvers and problems. They are small, so that they compile quickly."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

import esta_jax as ej


class Count(NamedTuple):
    phase: jax.Array
    nit: jax.Array


@dataclasses.dataclass(frozen=True)
class Blind(ej.Solver):
    """Uniform points, pulled toward the origin by `shrink`."""

    shrink: float = 1.0

    def start(self, key, x, fx, task):
        return Count(jnp.int32(0), jnp.int32(0))

    def phases(self, task):
        def ask(key, state, task):
            return ej.Ask(self.shrink * task.box.sample(key, (10,)))

        return [ej.Phase(ask, lambda key, state, batch, task: state._replace(nit=state.nit + 1))]


class Faulty(Blind):
    def start(self, key, x, fx, task):
        raise ZeroDivisionError("a fault of its own")


def height(x):
    return x["a"] ** 2 + jnp.sum(x["b"] ** 2)


lucky = Blind(shrink=1e-3)
bowl = ej.problems.Problem("bowl", height, {"a": -1, "b": [-1, -1]}, 2)
