"""A BBOB objective as a pytree, so that a program compiled for one serves all of its dimension."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esta_jax.core.pytree import Record, static
from esta_jax.problems.choice import switch
from esta_jax.problems.coco import formulas
from esta_jax.problems.coco.formulas import Parameters
from esta_jax.xla.settings import library_settings

FORMULAS = (
    formulas.sphere,
    formulas.ellipsoid,
    formulas.rastrigin,
    formulas.bueche_rastrigin,
    formulas.linear_slope,
    formulas.attractive_sector,
    formulas.step_ellipsoid,
    formulas.rosenbrock,
    formulas.bent_cigar,
    formulas.sharp_ridge,
    formulas.different_powers,
    formulas.weierstrass,
    formulas.schaffer,
    formulas.griewank_rosenbrock,
    formulas.schwefel,
    formulas.gallagher,
    formulas.katsuura,
    formulas.lunacek,
)


class Landscape(Record):
    """The objective. `formula` is a place in `FORMULAS`.

    `minimize` passes a function's arrays to its program as data, and the program then holds every
    formula. Where `formula` is a constant, as in `jax.jit(problem.fun)`, only that one is traced.
    """

    formula: Any
    parameters: Parameters
    fixed: int | None = static(None)

    def compiled_in(self) -> "Landscape":
        """The same function, whose program holds its own formula alone and so has no branch."""
        return Landscape(None, self.parameters, int(self.formula))

    def __repr__(self) -> str:
        return "<a BBOB function>"

    @library_settings()
    def __call__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        if x.shape != self.parameters.x_opt.shape:
            raise ValueError(
                f"x must have the shape {self.parameters.x_opt.shape}, not {x.shape}. For a batch "
                "of points, use jax.vmap."
            )
        if isinstance(self.formula, jax.core.Tracer):
            return _value(x, self.parameters, self.formula, None)
        known = self.fixed if self.formula is None else int(self.formula)
        return _value(x, self.parameters, None, known)


@functools.partial(jax.jit, static_argnums=3)
def _value(x: Array, p: Parameters, traced: Array | None, known: int | None) -> Array:
    x = x.astype(jnp.result_type(x, float))
    p = jax.tree.map(lambda array: array.astype(x.dtype), p)
    y = p.inner @ (x - p.x_opt)
    error = switch(FORMULAS, traced, y, (p,)) if known is None else FORMULAS[known](y, p)
    return error + p.penalty * formulas.outside(x) + p.f_opt
