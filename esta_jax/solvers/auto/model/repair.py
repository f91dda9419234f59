"""Moves samples, and Newton's step, onto what the model takes to be feasible.

Steps are in the coordinates of `frame`, the strategy that the model was fitted in.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.box import Box
from esta_jax.core.limits import Limits
from esta_jax.core.units import epsilon, in_units
from esta_jax.solvers.auto.descents.projection import Polyhedron, project
from esta_jax.solvers.auto.model.gaussian_process import Process
from esta_jax.solvers.auto.samplers.cma_es import Strategy

# A sample follows the constraints' own bend in so many steps of Newton's.
_CORRECTIONS = 3


class Region(NamedTuple):
    """Where the predicted constraints hold within the box."""

    model: Process
    frame: Strategy
    limits: Limits
    box: Box

    def newton_step(self, root: Array) -> Array:
        """To the lowest point of the quadratic whose inverse Hessian is `root @ root.T`."""
        free = -self.model.gradient @ root
        at_mean = self._values(jnp.zeros_like(free)[None])[0]
        return root @ _nearest(free, self._normals() @ root, at_mean, *self._sides(0))

    def repaired(self, x: Array, depths: Array) -> tuple[Array, Array]:
        """The nearest points so many deviations inside it, and the squared way to each."""
        frame, normals = self.frame, self._normals()
        z = jnp.linalg.solve(frame.root, in_units(x - frame.mean, frame.scale * frame.sigma).T).T
        sides, nearest = jax.vmap(self._sides)(depths), jax.vmap(_nearest, (0, None, 0, 0, 0))

        def corrected(_: Any, u: Array) -> Array:
            return nearest(z, normals, self._values(u) - u @ normals.T, *sides)

        u = lax.fori_loop(0, _CORRECTIONS, corrected, z)
        u = jnp.where(jnp.all(jnp.isfinite(u), 1, keepdims=True), u, z)
        return frame.mean + u @ self._axes().T, jnp.sum((u - z) ** 2, 1)

    def _axes(self) -> Array:
        return (self.frame.scale * self.frame.sigma)[:, None] * self.frame.root

    def _values(self, steps: Array) -> Array:
        """All that has limits: the predicted constraints, and then the coordinates."""
        points = self.frame.mean + steps @ self._axes().T
        return jnp.hstack([self.model.predict(points).constraints, points])

    def _normals(self) -> Array:
        assert self.model.jacobian is not None
        return jnp.vstack([self.model.jacobian, self._axes()])

    def _sides(self, depth: Any) -> tuple[Array, Array]:
        assert self.model.jacobian is not None
        lower, upper = self.limits.lower, self.limits.upper
        deviations = jnp.linalg.norm(self.model.jacobian, axis=1)
        inside = jnp.minimum(depth * deviations, (upper - lower) / 4)
        lower, upper = lower + inside, upper - inside
        return jnp.append(lower, self.box.lower), jnp.append(upper, self.box.upper)


def _nearest(start: Array, normals: Array, offsets: Array, lower: Array, upper: Array) -> Array:
    """The u nearest to `start` at which `offsets + normals @ u` lies between the limits."""
    sizes = jnp.linalg.norm(normals, axis=1)
    sizes = jnp.where(sizes > 0, sizes, 1)
    sides = (lower - offsets) / sizes, (upper - offsets) / sizes
    polyhedron = Polyhedron(normals / sizes[:, None], *sides, 0 * sizes)
    return project(start, polyhedron, 100 * epsilon(start)).point
