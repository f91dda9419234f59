"""The user's bounds and `x0`, of any structure, checked and laid out as flat vectors."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core.box import Box
from esta_jax.core.logarithms import Logarithms
from esta_jax.core.random import SEEDS
from esta_jax.inputs.functions import Constant
from esta_jax.inputs.layout import Layout, is_traced
from esta_jax.xla.placement import beside_python
from esta_jax.xla.threads import check_not_forked

Vector = Any  # A NumPy array where the input is concrete, and a tracer where it is not.

_LARGEST_SEED = 2**24


class Space(NamedTuple):
    """Flat bounds, infinite on an open side, and the flat starting point if there is one.

    `whole` and `log` mark the whole numbers and the coordinates searched by their logarithms.
    """

    lower: Vector
    upper: Vector
    x0: Vector | None
    whole: Vector | None = None
    log: Vector | None = None

    @property
    def can_move(self) -> Vector:
        """Whether a coordinate can take a small step."""
        is_open = self.lower < self.upper
        return is_open if self.whole is None else is_open & ~self.whole

    def logarithms(self) -> Logarithms | None:
        if (marks := self.log) is None:
            return None
        lower, upper, x0 = jax.tree.map(lambda v: jnp.where(marks, jnp.log(v), v), self[:3])
        return Logarithms(marks, self.box(), Space(lower, upper, x0, self.whole).box())

    def box(self) -> Box:
        box = Box.create(self.lower, self.upper, self.x0)
        if self.whole is None:
            return box
        # The whole numbers on the bounds are to be drawn as often as the others.
        margin = jnp.where(self.whole, 0.499, 0).astype(box.dtype)
        return box.replace(low=box.low - margin, high=box.high + margin, whole=self.whole)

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


def read_space(lower: Any, upper: Any, x0: Any) -> tuple[Layout, Space]:
    """Check and flatten the three arguments. Whatever is not traced is checked here."""
    carried = _carried(lower if x0 is None else x0, takes_none=x0 is not None)
    given = {"lower": lower, "upper": upper, "x0": x0}
    given = {name: _emptied(tree, carried) for name, tree in given.items()}
    if x0 is None and (lower is None or upper is None):
        raise ValueError(
            "Give both lower and upper, as two arguments, or give a starting point x0: "
            "an open box has no uniform point to start from."
        )
    missing = {"lower": -np.inf, "upper": np.inf, "x0": np.nan}
    trees = {
        name: read_tree(name, tree, missing[name])
        for name, tree in given.items()
        if tree is not None or name != "x0"
    }
    layout = _layout_of(trees, carried)
    flat = {name: flatten(tree, layout) for name, tree in trees.items()}
    _check(layout, {name: vector for name, vector in flat.items() if not is_traced(vector)}, x0)
    return layout, _round(Space(flat["lower"], flat["upper"], flat.get("x0")), layout.dtype)


def read_layout(like: Any, takes_none: bool) -> Layout:
    """That of an `x0` or a bound, whose values do not matter."""
    carried = _carried(like, takes_none)
    return _layout_of({"like": read_tree("like", _emptied(like, carried), 0)}, carried)


def with_seeds(layout: Layout, space: Space) -> tuple[Layout, Space]:
    """With two more coordinates, which float32 can hold, for the key of a stochastic function."""

    def longer(vector: Vector, value: Any) -> Vector:
        xp: Any = jnp if is_traced(vector) else np
        return None if vector is None else xp.pad(vector, (0, SEEDS), constant_values=value)

    longer_space = Space(*map(longer, space, (0, _LARGEST_SEED, 0, False, False)))
    return dataclasses.replace(layout, seeds=SEEDS), longer_space


def read_marks(name: str, layout: Layout, given: Any) -> np.ndarray | None:
    """Booleans in the structure of `x` as a vector, or `None` if none is set."""
    if given is None:
        return None
    if is_traced(given):
        raise TypeError(f"{name} cannot be traced. Pass plain booleans.")
    marked = _emptied(given, _carried(given, takes_none=False) if layout.carried else {})
    tree = read_tree(name, marked, 0)
    like = read_tree("x", layout.unflatten(np.zeros(layout.size)), 0)
    if _common_layout({"x": like, name: tree}).shapes != layout.shapes:
        raise ValueError(f"{name} must have the shapes of x, {layout.shapes}, or be a scalar.")
    marks = flatten(tree, layout)
    if not np.all((marks == 0) | (marks == 1)):
        raise ValueError(f"{name} holds one boolean for each coordinate, not {given!r}.")
    return marks == 1 if marks.any() else None


def read_tree(name: str, tree: Any, missing: float) -> Any:
    """`tree` with arrays for leaves. A nested list of numbers is one array."""

    def as_array(node: Any) -> Any:
        if type(node) in (list, tuple):
            node = jax.tree.map(lambda v: missing if v is None else v, node, is_leaf=_is_none)
        elif node is None:
            node = missing
        array: Any = jnp.asarray(node) if is_traced(node) else np.asarray(node)
        if array.dtype == object and all(isinstance(v, int | float) for v in array.flat):
            array = array.astype(float)  # Integers too large for int64.
        if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
            raise TypeError(f"{name} must hold real numbers, but it holds {node!r}.")
        # Only an array that the user typed as float32 or wider has a say in the precision.
        typed = hasattr(node, "dtype") and not getattr(node, "weak_type", False)
        return _Leaf(array, typed and jnp.issubdtype(array.dtype, jnp.floating))

    return jax.tree.map(as_array, tree, is_leaf=_is_array_like)


def flatten(tree: Any, layout: Layout) -> Vector:
    """A tree from `read_tree` as one vector. Scalars are broadcast."""
    arrays = [leaf.array for leaf in jax.tree.leaves(tree)]
    if _is_scalar(tree):
        arrays *= len(layout.shapes)
    xp, dtype = (jnp, layout.dtype) if is_traced(arrays) else (np, np.dtype(np.float64))
    pairs = zip(arrays, layout.shapes, strict=True)
    return xp.concatenate([xp.broadcast_to(a, shape).astype(dtype).ravel() for a, shape in pairs])


@dataclasses.dataclass
class _Leaf:
    array: Any
    sets_precision: bool


def is_number(leaf: Any) -> bool:
    """Or an array of them."""
    if isinstance(leaf, jax.Array):
        return not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
    return isinstance(leaf, numbers.Number | range) or hasattr(leaf, "__array__")


def _is_array_like(node: Any) -> bool:
    return node is None or _list_shape(node) is not None


def _carried(tree: Any, takes_none: bool) -> dict[Any, Any]:
    """The leaves beside numbers that are none themselves, by their paths."""
    leaves = jax.tree.leaves_with_path(tree, is_leaf=_is_array_like)
    others = {
        path: leaf
        for path, leaf in leaves
        if not (is_number(leaf) or type(leaf) in (list, tuple)) and (takes_none or leaf is not None)
    }
    return others if len(others) < len(leaves) else {}


def _emptied(tree: Any, carried: dict[Any, Any]) -> Any:
    def empty_if_carried(path: Any, leaf: Any) -> Any:
        return np.empty(0, bool) if path in carried else leaf

    return (
        jax.tree.map_with_path(empty_if_carried, tree, is_leaf=_is_array_like) if carried else tree
    )


def _is_none(node: Any) -> bool:
    return node is None


def _is_scalar(tree: Any) -> bool:
    return isinstance(tree, _Leaf) and tree.array.ndim == 0


def _list_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a rectangular nested list of scalars, and `None` for anything else."""
    if type(node) not in (list, tuple):
        return None
    shapes = {
        () if item is None or np.isscalar(item) or getattr(item, "ndim", 1) == 0
        else _list_shape(item)
        for item in node
    }  # fmt: skip
    inner = shapes.pop() if shapes else ()
    return None if shapes or inner is None else (len(node), *inner)


def _layout_of(trees: dict[str, Any], carried: dict[Any, Any]) -> Layout:
    layout = _common_layout(trees)
    if not carried:
        return layout
    leaves = jax.tree.leaves_with_path(layout.unflatten(np.zeros(layout.size)))
    constants = (Constant(carried[path]) if path in carried else None for path, _ in leaves)
    return dataclasses.replace(layout, carried=tuple(constants))


def _common_layout(trees: dict[str, Any]) -> Layout:
    shaped = {name: tree for name, tree in trees.items() if not _is_scalar(tree)} or trees
    first, *others = shaped
    treedef: Any = jax.tree.structure(shaped[first])
    shapes = [leaf.array.shape for leaf in jax.tree.leaves(shaped[first])]
    for name in others:
        if jax.tree.structure(shaped[name]) != treedef:
            raise ValueError(
                f"{first} and {name} differ in structure: {treedef} and "
                f"{jax.tree.structure(shaped[name])}. Give them the same one, or use a scalar."
            )
        for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(shaped[name])):
            if shapes[i] and leaf.array.shape and shapes[i] != leaf.array.shape:
                raise ValueError(
                    f"{name}{jax.tree_util.keystr(path)} has shape {leaf.array.shape}, but "
                    f"{first}{jax.tree_util.keystr(path)} has shape {shapes[i]}. "
                    "Give them the same shape, or use a scalar."
                )
            shapes[i] = shapes[i] or leaf.array.shape
    typed = [leaf.array.dtype for leaf in jax.tree.leaves(trees) if leaf.sets_precision]
    wide = not typed or any(dtype.itemsize > 4 for dtype in typed)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)
    layout = Layout(treedef, tuple(shapes), np.dtype(dtype))
    if layout.size == 0:
        raise ValueError(f"{first} is empty: x needs at least one coordinate.")
    return layout


def _check(layout: Layout, known: dict[str, np.ndarray], x0: Any) -> None:
    def refuse(faulty: np.ndarray, problem: str) -> None:
        if faulty.any():
            i = int(np.argmax(faulty))
            entries = ", ".join(f"{name} = {float(vector[i])}" for name, vector in known.items())
            raise ValueError(f"At {layout.name(i)} ({entries}): {problem}")

    for name, vector in known.items():
        refuse(np.isnan(vector), f"{name} is NaN. Give a number; an open bound is inf.")
    lower, upper = known.get("lower", np.array(-np.inf)), known.get("upper", np.array(np.inf))
    refuse(lower > upper, "lower is above upper. Swap them.")
    if x0 is None:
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
