"""evosax's algorithms as solvers.

They take no bounds, and their default steps are about 1 long. So they search a cube of side 4 that
stands for the box, in which such a step is a quarter of each side, and whose faces are mirrors.
"""

import dataclasses
import importlib.util
import inspect
import math
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esta_jax.baselines.population import Population, PopulationBased, ask_first, tell_first
from esta_jax.core import checks, random
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Batch, Features, Known, Phase, Solver, Task, Traits
from esta_jax.core.units import in_units

_HALF_SIDE = 2
# What evosax leaves to the caller: a population's members, and Stein variational distributions.
_MEMBERS, _DISTRIBUTIONS = 50, 4


def from_evosax(algorithm: type, population: int | None = None, **params: Any) -> Solver:
    """A solver from one of evosax's algorithm classes. It needs the extra `[evosax]`.

    The algorithm sees the box as the cube from -2 to 2, so lengths such as `std_init` are in
    quarters of a side. Points outside are mirrored into it. It spends its whole budget.

    Args:
        algorithm: A class such as `evosax.algorithms.PSO`, or your own subclass of evosax's.
        population: Its `population_size`. The default is 50 for a population-based algorithm, and
            `4 + floor(3 ln n)`, rounded up to an even number, for a distribution-based one.
        **params: Arguments of the class, such as `optimizer`, and fields of its `default_params`,
            such as `std_init`.
    """
    if importlib.util.find_spec("evosax") is None:
        raise ModuleNotFoundError(
            "from_evosax needs evosax. Install it, or esta-jax with the extra [evosax].",
            name="evosax",
        )
    from evosax.algorithms.base import EvolutionaryAlgorithm

    if not (isinstance(algorithm, type) and issubclass(algorithm, EvolutionaryAlgorithm)):
        raise TypeError(
            f"algorithm must be a class such as evosax.algorithms.CMA_ES, not {algorithm!r}."
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(params)):
        raise TypeError("A setting of evosax's cannot be traced. Loop over its values in Python.")
    population = None if population is None else checks.integer("population", population)
    solver = Evosax(algorithm, population, tuple(sorted(params.items())))
    # Bad settings are refused here, and not in every cell of a study. A subspace must fit in n.
    solver._built(max(params.get("subspace_dims", 0), 2))
    return solver


class Wrapped(Population):
    """`inner` is evosax's state, and `highest` the highest finite value so far.

    `members` are only the first population, or else the starting point.
    """

    inner: Any
    highest: Array


@dataclasses.dataclass(frozen=True)
class Evosax(PopulationBased):
    """What `from_evosax` returns."""

    algorithm: Any
    population: int | None
    params: tuple[tuple[str, Any], ...]

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Evosax) and self._identity == other._identity

    @property
    def _identity(self) -> Hashable:
        """Programs are looked up by it. An array or a dict is known by its address."""
        params = (
            (name, one if isinstance(one, Hashable) else id(one)) for name, one in self.params
        )
        return self.algorithm, self.population, self.stall, *params

    def __repr__(self) -> str:
        """Also its label in a study, so it holds no address."""
        settings = [("population", self.population)] * bool(self.population) + list(self.params)
        shown = ", ".join(
            f"{name}={value if isinstance(value, int | float | str | None) else '...'}"
            for name, value in settings
        )
        return f"evosax.{self.algorithm.__name__}" + (f"({shown})" if shown else "")

    # Many of them factorize a matrix, which gains nothing from a batch on a CPU.
    def _traits(self, features: Features) -> Traits:
        return super()._traits(features)._replace(in_lockstep=False)

    def _warm_start(self, state: Wrapped, known: Known, task: Task) -> Wrapped:
        return super()._warm_start(state, known, task) if self._has_members else state

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Wrapped:
        method, params = self._built(task.box.size)
        where, rest = random.split(key)
        size = (
            method.population_size if self._has_members else getattr(method, "num_populations", 1)
        )
        state = Wrapped.around(where, x, fx, size, task.box, inner=None, highest=fx)
        points = _to_cube(state.members, task.box)
        first: tuple[Array, ...]
        if self._has_members:  # Only for its shapes. The values come with the first batch.
            first = points, state.values.astype(float)
        else:
            first = (points if hasattr(method, "num_populations") else points[0],)
        return state.replace(inner=method.init(_typed(rest), *first, params))

    def phases(self, task: Task) -> Sequence[Phase]:
        first = [Phase(ask_first, self._tell_first)] if self._has_members else []
        return [*first, Phase(self._ask, self._tell)]

    @property
    def _has_members(self) -> bool:
        return "population" in inspect.signature(self.algorithm.init).parameters

    @jax.ensure_compile_time_eval()  # Some of them read their own arrays in Python.
    def _built(self, n: int) -> tuple[Any, Any]:
        """The algorithm for n coordinates, and its parameters."""
        usual = _MEMBERS if self._has_members else 2 * math.ceil((4 + int(3 * math.log(n))) / 2)
        given, taken = dict(self.params), inspect.signature(self.algorithm).parameters
        offered = {
            "num_populations": _DISTRIBUTIONS,
            "sampling_fn": lambda key: _HALF_SIDE * jax.random.uniform(key, (n,), minval=-1),
        }
        arguments = {name: value for name, value in (offered | given).items() if name in taken}
        if {"population_size", "solution"} & given.keys():
            raise TypeError("Give population, not population_size. The box gives the solution.")
        try:
            method = self.algorithm(
                population_size=self.population or usual, solution=jnp.zeros(n), **arguments
            )
        except AssertionError as error:
            raise ValueError(f"{self!r} refuses its settings: {error}") from error
        params = method.default_params
        fields = [field.name for field in dataclasses.fields(params)]
        known = [*fields, *(name for name in taken if name not in ("population_size", "solution"))]
        changes = {
            checks.one_of(f"setting of {self.algorithm.__name__}", name, known): value
            for name, value in given.items()
            if name not in taken
        }
        return method, params.replace(**changes)

    def _tell_first(self, key: Array, state: Wrapped, batch: Batch, task: Task) -> Wrapped:
        method, params = self._built(task.box.size)
        state = tell_first(key, state, batch, task)
        state, values = _finite(state, state.values)
        points = _to_cube(state.members, task.box)
        return state.replace(inner=method.init(_typed(key), points, values, params))

    def _ask(self, key: Array, state: Wrapped, task: Task) -> Ask:
        method, params = self._built(task.box.size)
        points, inner = method.ask(_typed(key), state.inner, params)
        mirrored = _mirrored(points, task.box)
        # A distribution must be told its own samples. Members would drift into different images.
        told = mirrored if self._has_members else points
        centre, scale = _frame(task.box)
        return Ask((centre + scale * mirrored).astype(task.box.dtype), memo=(told, inner))

    def _tell(self, key: Array, state: Wrapped, batch: Batch, task: Task) -> Wrapped:
        (method, params), (points, inner) = self._built(task.box.size), batch.memo
        state, values = _finite(state.end_iteration(batch.fbest), batch.values)
        return state.replace(inner=method.tell(_typed(key), points, values, inner, params)[0])


def _typed(key: Array) -> Array:
    return jax.random.wrap_key_data(random.words(key), impl="threefry2x32")


def _finite(state: Wrapped, values: Array) -> tuple[Wrapped, Array]:
    """Many algorithms average values. So one that is missing is told as worse than all before."""
    highest = jnp.max(values, where=values < jnp.inf, initial=state.highest)
    worse = highest + jnp.where(highest > state.fbest, highest - state.fbest, 1 + jnp.abs(highest))
    values = jnp.minimum(values, jnp.minimum(worse, jnp.finfo(values.dtype).max))
    return state.replace(highest=highest), values.astype(float)


def _frame(box: Box) -> tuple[Array, Array]:
    """The centre of the box, and the length along each side that is 1 in the cube."""
    return box.low / 2 + box.high / 2, (box.high / 2 - box.low / 2) / _HALF_SIDE


def _to_cube(points: Array, box: Box) -> Array:
    centre, scale = _frame(box)
    return in_units(points - centre, scale).astype(float)


def _mirrored(points: Array, box: Box) -> Array:
    """An open side of the box has no mirror."""
    period, largest = 4 * _HALF_SIDE, jnp.finfo(box.dtype).max
    points -= period * jnp.where(box.closed, jnp.round((points - _HALF_SIDE) / period), 0)
    is_above = (points > _HALF_SIDE) & (box.upper < largest)
    is_below = (points < -_HALF_SIDE) & (box.lower > -largest)
    return jnp.where(is_above | is_below, jnp.sign(points) * 2 * _HALF_SIDE - points, points)
