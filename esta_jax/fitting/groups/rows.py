"""A table's rows by their labels, and the measurements of several groups as one stack."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.fitting.measurements import Measurements, is_array
from esta_jax.inputs.layout import is_traced
from esta_jax.xla.settings import library_settings


class Table(NamedTuple):
    """`labels` has that of each group, in the order of their first rows, and `rows` its rows."""

    measured: Measurements
    labels: np.ndarray
    rows: list[np.ndarray]

    @library_settings()
    def stack(self, groups: Any) -> Measurements:
        """Each array gets an axis of these groups. A shorter one repeats its last row, unkept."""
        x, y, sigma, kept, whitening = self.measured
        lengths = np.array([len(self.rows[group]) for group in groups])[:, None]
        places, is_real = np.arange(lengths.max()), np.arange(lengths.max()) < lengths
        rows = np.array([self.rows[group].take(places, mode="clip") for group in groups])

        def taken(array: Any) -> Any:
            if not is_array(array):
                return array
            xp: Any = jnp if is_traced(array) else np
            if (axis := _axis_of_rows(array, y)) is None:
                return xp.broadcast_to(array, (len(rows), *array.shape))
            return xp.moveaxis(xp.take(array, rows, axis), axis, 0)

        x, y, sigma, kept = jax.tree.map(taken, (x, y, sigma, kept))
        if not is_real.all():
            is_kept = np.broadcast_to(is_real.reshape(rows.shape + (1,) * (y.ndim - 2)), y.shape)
            kept = is_kept if kept is None else kept & is_kept
        if whitening is not None:
            block = whitening[rows[:, :, None], rows[:, None]] * is_real[:, None]
            whitening = block * is_real[..., None] + np.eye(len(places)) * ~is_real[..., None]
        return Measurements(x, y, sigma, kept, whitening)

    def refilled(self, gaps: Any) -> "Table":
        """These gaps in the predictors were filled from any row. Now each is from its own group."""

        def from_its_group(array: Any, is_gap: Any) -> Any:
            if not (isinstance(is_gap, np.ndarray) and is_gap.any()) or is_traced(array):
                return array
            if (axis := _axis_of_rows(array, self.measured.y)) is None:
                return array
            array, is_gap = np.moveaxis(array, axis, 0).copy(), np.moveaxis(is_gap, axis, 0)
            for rows in self.rows:
                first = np.argmin(is_gap[rows], 0, keepdims=True)
                stand_in = np.take_along_axis(array[rows], first, 0)
                array[rows] = np.where(is_gap[rows], stand_in, array[rows])
            return np.moveaxis(array, 0, axis)

        x = jax.tree.map(from_its_group, self.measured.x, gaps)
        return self._replace(measured=self.measured._replace(x=x))

    def counts(self) -> np.ndarray:
        """The residuals of each group that count, as far as is known outside a trace."""
        y, counted = self.measured.y, self.measured.counted
        flags = np.broadcast_to(True if counted is None or is_traced(counted) else counted, y.shape)
        in_row = flags.reshape(len(y), -1).sum(1) * (1 + (y.dtype.kind == "c"))
        return np.array([in_row[rows].sum() for rows in self.rows])


def one_of(stack: Measurements, place: Any) -> Measurements:
    """The measurements of the group at this place, which may be traced."""
    xp: Any = jnp if is_traced(place) else np

    def own(leaf: Any) -> Any:
        if not (is_array(leaf) and leaf.ndim):  # A Python float may have been traced.
            return leaf
        return leaf[place, ...] if xp is np else jnp.asarray(leaf)[place]

    return jax.tree.map(own, stack)


def read_table(measured: Measurements, groups: Any) -> Table:
    if groups is None:
        raise ValueError("shared needs groups: a label for each row.")
    if not is_array(measured.y) or not measured.y.ndim:
        raise TypeError("With groups, ydata must be one array that holds the rows of all of them.")
    labels, rows = _read_labels(groups, len(measured.y)), {}  # type: ignore[var-annotated]
    for row, label in enumerate(labels.tolist()):
        rows.setdefault(label, []).append(row)
    for label, (first, *_) in rows.items():
        if _is_missing(label):
            raise ValueError(
                f"groups has no label in row {first} from 0. Give it one, or remove it."
            )
    labels = labels[[own[0] for own in rows.values()]]
    if labels.dtype == object and {*map(type, labels)} in ({str}, {int}, {float}, {bool}):
        labels = np.array(labels.tolist())
    table = Table(measured, labels, list(map(np.array, rows.values())))
    if measured.whitening is not None:
        _check_independence(table)
    return table


def _read_labels(groups: Any, count: int) -> np.ndarray:
    if is_traced(groups):
        raise TypeError("groups cannot be traced, since the labels decide the shapes.")
    # NumPy would turn the numbers and the NaN of a list that holds text into text.
    labels = np.array(groups, object if isinstance(groups, list | tuple) else None)
    if labels.dtype == object and labels.ndim == 1:
        labels[:] = [v.item() if isinstance(v, np.number | np.str_) else v for v in labels]
    if labels.shape != (count,):
        raise ValueError(
            f"groups must have one label for each of the {count} rows of ydata, but its shape is "
            f"{labels.shape}."
        )
    is_masked = np.ma.getmaskarray(groups) if np.ma.isMaskedArray(groups) else np.False_
    return np.where(is_masked, np.array(None), labels) if is_masked.any() else labels


def _is_missing(label: Any) -> bool:
    if isinstance(label, str | bytes):
        return not label.strip()
    # NaN and NaT are unequal to themselves, and pandas' NA is neither equal nor unequal.
    is_itself = label == label
    return label is None or not (isinstance(is_itself, bool | np.bool_) and is_itself)


def _check_independence(table: Table) -> None:
    whitening = table.measured.whitening
    if table.measured.y.ndim > 1 or is_traced(whitening):
        raise ValueError("With groups, a covariance matrix needs a plain matrix and a flat ydata.")
    within = sum(np.count_nonzero(whitening[np.ix_(rows, rows)]) for rows in table.rows)
    if within < np.count_nonzero(whitening):
        raise ValueError(
            "sigma correlates rows of different groups. Fit them as one data set, without groups."
        )


def _axis_of_rows(array: Any, y: Any) -> int | None:
    """A predictor has the rows of `y` on its last axes, or its first, or its very last."""
    if array.shape[max(0, array.ndim - y.ndim) :] == y.shape:
        return array.ndim - y.ndim
    return next((a for a in (0, array.ndim - 1) if array.shape[a : a + 1] == y.shape[:1]), None)
