"""`xdata`, `ydata` and `sigma` as people have them, checked and turned into arrays."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core import checks, precision
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.trees import check_nesting
from esta_jax.xla.settings import library_settings


class Measurements(NamedTuple):
    """No array holds NaN. With several data sets, all but `x` are pytrees of one structure.

    Attributes:
        kept: Marks the entries of `y` that count, or is `None` if all do.
        whitening: For a covariance matrix, the inverse of its Cholesky factor. `sigma` is then the
            root of its diagonal.
    """

    x: Any
    y: Any
    sigma: Any
    kept: Any
    whitening: Any = None

    def sets(self) -> list["Measurements"]:
        """Each data set alone, without `x`."""
        if is_array(self.y):
            return [self]
        fields: Any = (_parts(jax.tree.structure(self.y), field) for field in self[1:])
        return [Measurements(None, *own) for own in zip(*fields, strict=True)]

    @property
    def omitted(self) -> Any:
        """How many residuals do not count."""
        xp: Any = jnp if is_traced(self) else np
        sets = [(one.y, one.counted) for one in self.sets() if one.counted is not None]
        return sum(
            xp.sum(~xp.broadcast_to(counted, y.shape)) * (1 + (y.dtype.kind == "c"))
            for y, counted in sets
        )

    @property
    def counted(self) -> Any:
        """Of one set: the entries that are kept and that no infinite `sigma` masks, or `None`."""
        if self.sigma is None:
            return self.kept
        return (self.sigma < np.inf) & (True if self.kept is None else self.kept)

    def weighed(self, xp: Any, differences: Any) -> Any:
        """The residuals of one set, from model less data. Leading axes stay."""
        if self.whitening is None and self.sigma is not None:
            differences = differences / self.sigma
        if (counted := self.counted) is not None:
            differences = xp.where(counted, differences, 0)
        if self.whitening is None:
            return differences
        product = np.matmul if xp is np else functools.partial(jnp.matmul, precision="highest")
        rows = differences.reshape(-1, self.y.size)
        return product(rows, self.whitening.T).reshape(differences.shape)


@library_settings()
def read_measurements(xdata: Any, ydata: Any, sigma: Any, nan_policy: Any) -> Measurements:
    """Whatever is traced cannot be checked."""
    for name, tree in {"xdata": xdata, "ydata": ydata, "sigma": sigma}.items():
        check_nesting(name, tree)
    if not _is_tree(ydata):
        return _read_set(xdata, ydata, sigma, nan_policy)
    structure: Any
    ys, structure = jax.tree.flatten(ydata, is_leaf=lambda node: not _is_tree(node))
    if not ys:
        raise ValueError("ydata is empty.")
    xs, is_one = _parts(structure, xdata), sigma is None or getattr(sigma, "ndim", 1) == 0
    sigmas = [sigma] * len(ys) if is_one or np.isscalar(sigma) else _parts(structure, sigma)
    if sigmas is None:
        raise ValueError(f"sigma must be one number, or have the structure of ydata, {structure}.")
    paths, sets = jax.tree.leaves_with_path(structure.unflatten(range(len(ys)))), []
    for path, i in paths:
        try:
            sets.append(_read_set(xs[i] if xs else xdata, ys[i], sigmas[i], nan_policy))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In the data set {jax.tree_util.keystr(path)}: {error}") from None
    joined = Measurements(*map(structure.unflatten, zip(*sets, strict=True)))
    return joined if xs else joined._replace(x=sets[0].x)


def _is_tree(node: Any) -> bool:
    """A list of columns of one length is an array."""
    if type(node) not in (list, tuple) or not node or np.isscalar(node[0]) or node[0] is None:
        return isinstance(node, dict)
    return any(map(_is_tree, node)) or len({np.shape(one) for one in node}) > 1


def _parts(structure: Any, tree: Any) -> list[Any] | None:
    try:
        return structure.flatten_up_to(tree)
    except (TypeError, ValueError):
        return None


def _read_set(xdata: Any, ydata: Any, sigma: Any, nan_policy: Any) -> Measurements:
    omits = checks.one_of("nan_policy", nan_policy, ("raise", "omit")) == "omit"
    x, y = _predictors(xdata, _numbers), _numbers("ydata", ydata)
    if y.size == 0:
        raise ValueError("ydata is empty.")
    sigma, covariance = None if sigma is None else _sigma(sigma, y), None
    if sigma is not None and sigma.shape not in ((), y.shape):
        covariance, sigma = sigma, abs(sigma.diagonal().reshape(y.shape)) ** 0.5
    named = {f"xdata{jax.tree_util.keystr(path)}": a for path, a in jax.tree.leaves_with_path(x)}
    named = {name: a for name, a in (named | {"ydata": y, "sigma": sigma}).items() if is_array(a)}
    xp: Any = jnp if is_traced(named) else np
    gaps = (_by_row(name, xp.isnan(a), y) for name, a in named.items() if omits)
    kept = ~functools.reduce(xp.logical_or, gaps, np.zeros(y.shape, bool))
    if xp is np and not kept.any():
        raise ValueError("Every row of the data holds NaN.")
    for name, array in named.items():
        if not is_traced(array):
            _check(name, array, y, omits, True if is_traced(kept) else kept)
    whitening = None if covariance is None else _whitening(covariance, kept & (sigma < np.inf))
    if not omits:
        return Measurements(x, y, sigma, None, whitening)

    def filled(array: Any) -> Any:
        """With another entry, so that the model and its derivatives are numbers there."""
        if not (is_array(array) and array.ndim):
            return array
        axis, is_gap = -1 if array.shape[-1:] == y.shape[-1:] else 0, ~xp.isfinite(array)
        first = xp.argmin(is_gap, axis, keepdims=True)
        return xp.where(is_gap, xp.take_along_axis(array, first, axis), array)

    if sigma is not None and sigma.ndim:
        sigma = xp.where(kept, sigma, 1)
    return Measurements(jax.tree.map(filled, x), filled(y), sigma, kept, whitening)


_TYPE_ERRORS = (TypeError, IndexError, ValueError)
_MOST_CHOICES = 255


@dataclasses.dataclass(unsafe_hash=True)
class Types:
    """For each leaf of `xdata`, the type that it came in, or `None` for floats.

    Integer and boolean columns reach a model as floats unless it needs their type. Most models want
    floats: `t ** -1` fails on integers, and `t * t` may overflow.
    """

    given: tuple[Any, ...]
    _needed: Collection[int] | None = dataclasses.field(default=None, compare=False)

    def call(self, model: Callable[..., Any], x: Any, *args: Any) -> Any:
        """`model(x, *args)`. The first call that succeeds settles which columns keep their type."""
        if self._needed is not None:
            return model(self._typed(x, self._needed), *args)
        try:
            returned, self._needed = model(self._typed(x, ()), *args), ()
        except _TYPE_ERRORS:
            for places in self._choices():
                with contextlib.suppress(*_TYPE_ERRORS):
                    returned, self._needed = model(self._typed(x, places), *args), places
                    return returned
            raise
        return returned

    def _choices(self) -> list[tuple[int, ...]]:
        """The fewest columns first, and all of them last."""
        every = tuple(place for place, dtype in enumerate(self.given) if dtype is not None)
        some = (c for size in range(1, len(every)) for c in itertools.combinations(every, size))
        return [*itertools.islice(some, _MOST_CHOICES), every] if every else []

    def _typed(self, x: Any, places: Collection[int]) -> Any:
        """With copies of NumPy arrays, since a model may write into its argument."""
        leaves, structure = ([x], None) if isinstance(x, np.ndarray) else jax.tree.flatten(x)
        leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        for place in places:
            leaves[place] = leaves[place].astype(self.given[place])
        return leaves[0] if structure is None else jax.tree.unflatten(structure, leaves)


def read_types(xdata: Any, x: Any) -> Types:
    """`x` is `xdata` as read. Only a column that a float holds exactly can be turned back."""

    def type_of(_name: str, given: Any) -> np.dtype:
        kind = getattr(getattr(given, "dtype", None), "kind", "O")
        kind = np.asarray(given).dtype.kind if kind == "O" and not is_traced(given) else kind
        if kind in "iu" and not is_traced(given) and not precision.has_x64():
            kind = "f" if np.nanmax(np.abs(_numbers("", given)), initial=0) > 2**24 else kind
        return jax.dtypes.canonicalize_dtype({"b": bool, "i": int, "u": int}.get(kind, float))

    parts = _parts(jax.tree.structure(x), xdata) or [xdata]
    leaves = jax.tree.leaves([_predictors(part, type_of) for part in parts])
    return Types(tuple(d if isinstance(d, np.dtype) and d.kind != "f" else None for d in leaves))


def read_gaps(xdata: Any) -> Any:
    """In the structure of `Measurements.x`: the entries that were filled in, as far as is known."""

    def gaps(name: str, given: Any) -> Any:
        return np.False_ if is_traced(given) else ~np.isfinite(_numbers(name, given))

    return _predictors(xdata, gaps)


def _predictors(xdata: Any, read: Callable[[str, Any], Any]) -> Any:
    """An array, or a pytree of them. A data frame is a dict of its columns."""
    if hasattr(xdata, "columns"):
        return {name: read(f"xdata[{name!r}]", xdata[name]) for name in xdata.columns}
    if type(xdata) is dict:
        return {name: _predictors(column, read) for name, column in xdata.items()}
    if type(xdata) in (list, tuple) and _is_tree(xdata):
        return type(xdata)(_predictors(one, read) for one in xdata)
    is_column = type(xdata) in (list, tuple, range) or hasattr(xdata, "__array__")
    return read("xdata", xdata) if is_column or is_traced(xdata) else xdata


def _numbers(name: str, given: Any) -> Any:
    if is_traced(given):
        array = jnp.asarray(given)
        return array.astype(jnp.result_type(array, float))
    is_masked = isinstance(given, np.ma.MaskedArray)
    try:
        plain = np.asarray(given)
        if plain.dtype == object and hasattr(given, "isna"):  # pandas has its own marks of a gap.
            plain = np.where(given.isna(), np.nan, plain)
        is_date = (isinstance(v, np.datetime64 | np.timedelta64) for v in plain.flat)
        if plain.dtype.kind in "USMm" or (plain.dtype == object and any(is_date)):
            raise ValueError
        plain = plain if plain.dtype.kind in "fc" else plain.astype(float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must hold numbers, in rows of one length. Convert any dates or text first. It "
            f"is {str(given)[:200]}"
        ) from None
    return np.where(np.ma.getmaskarray(given), np.nan, plain) if is_masked else plain


def _check(name: str, array: np.ndarray, y: Any, omits: bool, kept: Any) -> None:
    """A fault in a row that is left out does no harm."""
    gap = 'is NaN. Fill it in, or pass nan_policy="omit" to leave its row out.'
    faults = {gap: np.isnan(array) & (not omits)}
    if name == "sigma":  # One that is infinite gives its row no weight.
        faults["is not above 0, as a standard deviation must be."] = array <= 0
        faults["is infinite, and so is every other."] = np.isinf(array) & np.isinf(array).all()
    else:
        faults["is infinite. Correct it, or remove the row."] = np.isinf(array)
    for reason, faulty in faults.items():
        if faulty.any() and (np.all(kept) or np.any(_by_row(name, faulty, y) & kept)):
            is_by_row = faulty.shape[max(0, faulty.ndim - y.ndim) :] == y.shape
            _refuse(name, faulty & kept if is_by_row else faulty, y, reason)


def _sigma(given: Any, y: Any) -> Any:
    sigma = _numbers("sigma", given)
    if sigma.shape not in ((), y.shape, (y.size, y.size)) or sigma.dtype.kind == "c":
        raise ValueError(
            f"sigma must be one real standard deviation, one for each of ydata's {y.shape}, or "
            f"their covariance matrix. It is {sigma.dtype}{list(sigma.shape)}."
        )
    return sigma


def _whitening(covariance: Any, kept: Any) -> Any:
    """A row that is left out is made independent of the others."""
    xp: Any = jnp if is_traced((covariance, kept)) else np
    kept, identity = kept.ravel(), xp.eye(kept.size, dtype=covariance.dtype)
    covariance = xp.where(kept & kept[:, None], covariance, identity)
    if xp is jnp:
        return jnp.linalg.inv(jnp.linalg.cholesky(covariance))
    sizes = np.sqrt(np.abs(np.diagonal(covariance)))
    with contextlib.suppress(np.linalg.LinAlgError):
        if np.all(np.abs(covariance - covariance.T) <= 1e-5 * sizes * sizes[:, None]):
            return np.linalg.inv(np.linalg.cholesky(covariance.astype(float)))
    raise ValueError("sigma is a covariance matrix, so it must be symmetric and positive definite.")


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array)


def _by_row(name: str, flags: Any, y: Any) -> Any:
    """Flags of a predictor, for each entry of `y`. Its rows are on its last axes, or its first."""
    if flags.shape[max(0, flags.ndim - y.ndim) :] in ((), y.shape):
        return flags.any(tuple(range(flags.ndim - y.ndim)))
    if flags.shape[0] == len(y):
        return flags.any(tuple(range(1, flags.ndim))).reshape(-1, *[1] * (y.ndim - 1))
    if flags.shape[-1] == y.shape[-1]:
        return flags.any(tuple(range(flags.ndim - 1)))
    if not is_traced(flags) and flags.any():
        raise ValueError(f"{name} holds NaN, and its shape {flags.shape} has no rows of ydata's.")
    return np.False_


def _refuse(name: str, faulty: np.ndarray, y: Any, reason: str) -> None:
    place = np.unravel_index(np.argmax(faulty), faulty.shape)
    is_last = faulty.ndim > y.ndim and faulty.shape[-1:] == y.shape[-1:]
    row = f", in row {place[-is_last]} from 0," if place else ""
    raise ValueError(f"{name}{list(map(int, place)) or ''}{row} {reason}")
