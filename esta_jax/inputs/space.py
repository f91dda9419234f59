"""The user's bounds and `x0`, of any structure, checked and laid out as flat vectors."""

import contextlib
import dataclasses
import itertools
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core.box import Box
from esta_jax.core.logarithms import Logarithms
from esta_jax.core.random import LARGEST_SEED, SEEDS
from esta_jax.inputs.functions import Constant
from esta_jax.inputs.layout import Layout, is_traced
from esta_jax.inputs.trees import Place, shape_of, zipped
from esta_jax.xla.placement import beside_python
from esta_jax.xla.threads import check_not_forked

Vector = Any  # A NumPy array where the input is concrete, and a tracer where it is not.

# A search holds dozens of copies of x, so that one this long takes gigabytes already.
MOST_COORDINATES = 10_000_000


class Space(NamedTuple):
    """Flat bounds, infinite on an open side, and the flat starting point if there is one.

    `integer` and `log` mark the integers and the coordinates searched by their logarithms.
    """

    lower: Vector
    upper: Vector
    x0: Vector | None
    integer: Vector | None = None
    log: Vector | None = None

    @property
    def can_move(self) -> Vector:
        """Whether a coordinate can take a small step."""
        is_open = self.lower < self.upper
        return is_open if self.integer is None else is_open & ~self.integer

    def logarithms(self) -> Logarithms | None:
        if (marks := self.log) is None:
            return None
        lower, upper, x0 = jax.tree.map(lambda v: jnp.where(marks, jnp.log(v), v), self[:3])
        return Logarithms(marks, self.box(), Space(lower, upper, x0, self.integer).box())

    def box(self) -> Box:
        box = Box.create(self.lower, self.upper, self.x0)
        if self.integer is None:
            return box
        # The integers on the bounds are to be drawn as often as the others.
        margin = jnp.where(self.integer, 0.499, 0).astype(box.dtype)
        return box.replace(low=box.low - margin, high=box.high + margin, integer=self.integer)

    def is_valid(self) -> Array:
        """The checks of `read_space`, as a value, for bounds that were traced."""
        lower, upper, x0, _, log = self
        valid = True if log is None else ~log | (lower > 0)
        if x0 is None:
            return jnp.all(valid & jnp.isfinite(lower) & jnp.isfinite(upper) & (lower <= upper))
        return jnp.all(valid & jnp.isfinite(x0) & (lower <= x0) & (x0 <= upper))


def is_staging() -> bool:
    """Whether an enclosing `jit` is recording, even though no argument is traced."""
    check_not_forked()
    with beside_python():
        return is_traced(lax.stop_gradient(lax.iota(np.int32, 1)))


def read_space(lower: Any, upper: Any, x0: Any, starts: Any = None) -> tuple[Layout, Space]:
    """Check and flatten the first three. Whatever is not traced is checked here.

    `starts` stand in for a missing `x0`: they allow open sides, and show the structure of `x`.
    """
    has_start = x0 is not None or starts is not None
    if not has_start and (lower is None or upper is None):
        raise ValueError(
            "Give both lower and upper, as two arguments, or give a starting point x0: "
            "an open box has no uniform point to start from."
        )
    given = {"lower": lower, "upper": upper} | ({} if x0 is None else {"x0": x0})
    places = zipped(given)
    layout = _layout_of(places, "lower" if x0 is None else "x0", takes_none=x0 is not None)
    if x0 is None and starts is not None:
        with contextlib.suppress(ValueError, IndexError):  # Reading them will say what is wrong.
            with_start = zipped(given | {"starts": _first_point(starts)})
            shown = _layout_of(with_start, "starts", takes_none=True)
            if (shown.treedef, shown.shapes) != (layout.treedef, layout.shapes):
                places, layout = with_start, shown
    missing = {"lower": -np.inf, "upper": np.inf, "x0": np.nan}
    flat = {name: _flattened(name, places, layout, missing[name]) for name in given}
    known = {name: vector for name, vector in flat.items() if not is_traced(vector)}
    _check(layout, known, has_start)
    return layout, _round(Space(flat["lower"], flat["upper"], flat.get("x0")), layout.dtype)


def read_layout(like: Any, takes_none: bool) -> Layout:
    """That of an `x0` or a bound, whose values do not matter."""
    return _layout_of(zipped({"like": like}), "like", takes_none)


def with_seeds(layout: Layout, space: Space) -> tuple[Layout, Space]:
    """With two more coordinates, which float32 can hold, for the key of a stochastic function."""

    def longer(vector: Vector, value: Any) -> Vector:
        xp: Any = jnp if is_traced(vector) else np
        return None if vector is None else xp.pad(vector, (0, SEEDS), constant_values=value)

    longer_space = Space(*map(longer, space, (0, LARGEST_SEED, 0, False, False)))
    return dataclasses.replace(layout, seeds=SEEDS), longer_space


def read_marks(name: str, layout: Layout, given: Any) -> np.ndarray | None:
    """Booleans in the structure of `x` as a vector, or `None` if none is set."""
    if given is None:
        return None
    places = zipped({"x": layout.unflatten(np.zeros(layout.size)), name: given}, sparse=[name])
    if is_traced(given):
        raise TypeError(f"{name} cannot be traced. Pass plain booleans.")
    pairs, treedef = jax.tree.flatten_with_path(places)
    if (treedef, tuple(_common_shape(*pair) for pair in pairs)) != (layout.treedef, layout.shapes):
        raise ValueError(
            f"{name} must have the structure of x and its shapes, {layout.shapes}, or be a scalar."
        )
    marks = _flattened(name, places, layout, missing=0)
    if not np.all((marks == 0) | (marks == 1)):
        raise ValueError(f"{name} holds one boolean for each coordinate, not {given!r}.")
    return marks == 1 if marks.any() else None


def read_array(name: str, given: Any, missing: float) -> Any:
    """A number, an array or a nested list as an array, with `missing` for each `None`."""
    filled = jax.tree.map(lambda v: missing if v is None else v, given, is_leaf=lambda v: v is None)
    array: Any = jnp.asarray(filled) if is_traced(filled) else np.asarray(filled)
    if array.dtype == object and all(isinstance(v, int | float) for v in array.flat):
        array = array.astype(float)  # Integers too large for int64.
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} must hold real numbers, but it holds {given!r}.")
    return array


def is_number(leaf: Any) -> bool:
    """Or an array of them."""
    if isinstance(leaf, jax.Array):
        return not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
    return isinstance(leaf, numbers.Number | range) or hasattr(leaf, "__array__")


def _first_point(points: Any) -> Any:
    """A list of numbers, of vectors or of lists is one array, and not a pytree."""

    def is_list(node: Any) -> bool:
        return type(node) in (list, tuple) and all(
            type(row) in (list, tuple) or (is_number(row) and np.ndim(row) <= 1) for row in node
        )

    def first(leaf: Any) -> Any:
        if is_list(leaf):
            return leaf[0]
        if not (is_number(leaf) and np.ndim(leaf)):
            return leaf
        return (leaf if is_traced(leaf) else np.asarray(leaf))[0]

    return jax.tree.map(first, points, is_leaf=is_list)


def _flattened(name: str, places: Any, layout: Layout, missing: float) -> Vector:
    """The tree of this name as one vector. Scalars are broadcast."""
    pairs = zip(jax.tree.leaves(places), layout.shapes, strict=True)
    parts = [(read_array(name, p.nodes[name], missing), s) for p, s in pairs if math.prod(s)]
    xp, dtype = (jnp, layout.dtype) if is_traced(parts) else (np, np.dtype(np.float64))
    return xp.concatenate([xp.broadcast_to(a, shape).astype(dtype).ravel() for a, shape in parts])


def _layout_of(places: Any, source: str, takes_none: bool) -> Layout:
    """The leaves of the tree `source` that are no numbers are carried."""
    pairs, treedef = jax.tree.flatten_with_path(places)
    carried = _carried([place.nodes[source] for _, place in pairs], takes_none)
    shapes: list[tuple[int, ...]] = []
    nodes: list[Any] = []
    for (path, place), constant in zip(pairs, carried or [None] * len(pairs), strict=True):
        shapes.append((0,) if constant else _common_shape(path, place))
        nodes += [] if constant else place.nodes.values()
    layout = Layout(treedef, tuple(shapes), _precision(nodes), carried)
    if layout.size == 0:
        raise ValueError(f"{source} is empty: x needs at least one coordinate.")
    if layout.size > MOST_COORDINATES:
        raise ValueError(
            f"The bounds and x0 give x {layout.size:,} coordinates, which is above the limit of "
            f"{MOST_COORDINATES:,}. Check their shapes."
        )
    return layout


def _carried(leaves: list[Any], takes_none: bool) -> tuple[Constant | None, ...]:
    """For each leaf beside numbers that is none itself, what it is. Empty if there is none."""

    def is_other(leaf: Any) -> bool:
        return takes_none if leaf is None else not (is_number(leaf) or type(leaf) in (list, tuple))

    carried = tuple(Constant(leaf) if is_other(leaf) else None for leaf in leaves)
    return carried if any(carried) and not all(carried) else ()


def _common_shape(path: Any, place: Place) -> tuple[int, ...]:
    shapes = {name: shape for name, node in place.nodes.items() if (shape := shape_of(node))}
    for (first, expected), (name, shape) in itertools.pairwise(shapes.items()):
        if shape != expected:
            where = jax.tree_util.keystr(path)
            raise ValueError(
                f"{name}{where} has shape {shape}, but {first}{where} has shape {expected}. "
                "Give them the same shape, or use a scalar."
            )
    return next(iter(shapes.values()), ())


def _precision(nodes: list[Any]) -> np.dtype:
    """Only an array that the user typed as floats has a say in it."""
    typed = [v for v in nodes if hasattr(v, "dtype") and not getattr(v, "weak_type", False)]
    dtypes = [(v if isinstance(v, jax.Array) else np.asarray(v)).dtype for v in typed]
    sizes = [dtype.itemsize for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    is_float32 = max(sizes, default=8) <= 4
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if is_float32 else np.float64))


def _check(layout: Layout, known: dict[str, np.ndarray], has_start: bool) -> None:
    def refuse(faulty: np.ndarray, problem: str) -> None:
        if faulty.any():
            i = int(np.argmax(faulty))
            entries = ", ".join(f"{name} = {float(vector[i])}" for name, vector in known.items())
            raise ValueError(f"At {layout.name(i)} ({entries}): {problem}")

    for name, vector in known.items():
        refuse(np.isnan(vector), f"{name} is NaN. Give a number; an open bound is inf.")
    lower, upper = known.get("lower", np.array(-np.inf)), known.get("upper", np.array(np.inf))
    refuse(lower > upper, "lower is above upper. Swap them.")
    if not has_start:
        for name, vector in known.items():
            refuse(np.isinf(vector), f"{name} is infinite. Give a finite bound, or a start x0.")
    elif "x0" in known:
        start, largest = known["x0"], np.finfo(layout.dtype).max
        refuse(np.abs(start) > largest, f"x0 is not finite in {layout.dtype}. Give a finite start.")
        if layout.dtype == np.float32:  # A float32 x0 may sit on the rounded bound.
            with np.errstate(over="ignore"):
                lower, upper, start = (v.astype(np.float32) for v in (lower, upper, start))
        refuse((start < lower) | (start > upper), "x0 is outside the box. Move it or the bound.")


def _round(space: Space, dtype: np.dtype) -> Space:
    """Round concrete bounds inward, so that every point of the box is within the user's."""
    if dtype == np.float64:
        return space

    def nearest(vector: Vector) -> Vector:
        if vector is None or is_traced(vector):
            return vector
        largest = np.finfo(dtype).max
        return np.where(np.isinf(vector), vector, vector.clip(-largest, largest)).astype(dtype)

    lower, upper, x0 = map(nearest, space[:3])
    if is_traced(space):
        return Space(lower, upper, x0)
    above = np.where(lower < space.lower, np.nextafter(lower, upper), lower)
    below = np.where(upper > space.upper, np.nextafter(upper, above), upper)
    return Space(above, below, None if x0 is None else x0.clip(above, below))


def with_integrality(layout: Layout, space: Space, integrality: Any) -> Space:
    """With its integer coordinates marked, their bounds rounded inward and `x0` rounded."""
    integer, xp = read_marks("integrality", layout, integrality), jnp if is_traced(space) else np
    if integer is None:
        return space
    lower = xp.where(integer, xp.ceil(space.lower) + 0.0, space.lower)
    upper = xp.where(integer, xp.floor(space.upper), space.upper)
    if xp is np and np.any(lower > upper):
        i = int(np.argmax(lower > upper))
        raise ValueError(
            f"{layout.name(i)} is to be a whole number, but there is none from {space.lower[i]} to "
            f"{space.upper[i]}. Widen its bounds."
        )
    x0 = space.x0
    if x0 is not None:
        inside = (x0 >= space.lower) & (x0 <= space.upper)
        x0 = xp.where(integer & inside, xp.clip(xp.round(x0), lower, upper), x0)
    return Space(lower, upper, x0, integer)


def with_logarithms(layout: Layout, space: Space, log: Any) -> Space:
    """Traced bounds cannot be checked here."""
    marks = read_marks("log", layout, log)
    if marks is None:
        return space
    faults = {
        "is a whole number too. Choose one, or search for its exponent.": space.integer,
        "needs a lower bound above 0. The default solver searches from 0 without log.": (
            None if is_traced(space.lower) else space.lower <= 0
        ),
    }
    for reason, faulty in faults.items():
        if faulty is not None and np.any(marks & faulty):
            raise ValueError(
                f"log marks {layout.name(int(np.argmax(marks & faulty)))}, which {reason}"
            )
    return space._replace(log=marks)
