"""What `minimize` returns."""

import dataclasses
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax import __version__, files
from esta_jax.core.protocol import Minima
from esta_jax.core.pytree import Record
from esta_jax.core.status import Status
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.space import is_number, read_layout
from esta_jax.results import skeleton, summary
from esta_jax.results.fits import LIKE_X, Interval
from esta_jax.results.groups import Groups, reordered
from esta_jax.results.history import History
from esta_jax.results.propagation import propagated
from esta_jax.xla.settings import library_settings

FORMAT = 4


@dataclasses.dataclass(frozen=True)
class Axes:
    """What a result's axes mean, for printing. All are equal, so that it never parts two trees."""

    has_trials: bool = dataclasses.field(default=True, compare=False)


class Result(Record):
    """The outcome of `minimize`: a pytree. With `trials`, every field has that leading axis.

    Attributes:
        x: The best point, in the structure of the bounds or `x0`.
        fun: Its value.
        grad_norm: The Euclidean norm of the projected gradient there, or NaN if there is none.
        status: Why the trial ended, as a value of `Status`.
        success: Whether the status is `CONVERGED` or `TARGET_REACHED`.
        nit: Iterations completed.
        nfev: Values that the search used.
        ngev: Gradients that the search used.
        history: The convergence curve, unless `history=False`.
        hits: How many independent starts within the trial reached `fun`. `None` for a solver that
            never restarts.
        violation: The most by which `x` misses a constraint. `None` without constraints.
        feasible: Whether every constraint is met within its tolerance. `None` without constraints.
        stderr: Of a fit: the standard errors, in the structure of `x`. One is inf if the data do
            not determine its parameter, and NaN if that is `held` or has no error. Like the next
            four, it is `None` for `minimize`.
        covariance: The parameters' covariance matrix, in the order of `jax.tree.leaves(x)`.
        dof: The residuals that count, less the directions that are free and determined.
        reduced_chi2: `fun / dof`.
        held: For each parameter: 0 if it is free, 1 if fixed, 2 on a bound, 3 an integer, 4 at
            a wall.
        aux: With `has_aux`, what `fun` returned beside its value at `x`.
        minima: With `minima`, the lowest distinct local minima found.
        fun_stderr: With `stochastic`, the standard error of `fun`, which is then a mean.
        interval: With `intervals`, a fit's profile-likelihood intervals.
        covariance_factor: A matrix F with `covariance = F @ F.T`, from which the errors come. The
            row of a held parameter is 0. It is `None` in a file of format 3 or lower.
        reasons: For each parameter, in the order of `covariance`: flags for what the printed table
            says of an error or an interval that is missing. It is `None` in those files too.
        is_local_minimum: Whether `x` passed the solver's test for a local minimum, whatever ended
            the run. `None` for a solver with no such test, and in those files, as is `unseen`.
        unseen: The default solver's estimate of the chance that one more fresh start would end at
            a local minimum that the trial has not met.
        r_squared: Of a curve: the share of the variance of `ydata` that it explains, unweighted.
            Like the next two, it is `None` in those files.
        aic: Of a fit: Akaike's information criterion. Of two models, the lower is the better.
        bic: The Bayesian one. It is `None` for `max_likelihood`, which has no count of the data.
    """

    x: Any
    fun: Array
    grad_norm: Array
    status: Array
    success: Array
    nit: Array
    nfev: Array
    ngev: Array
    history: History | None = None
    hits: Array | None = None
    violation: Array | None = None
    feasible: Array | None = None
    stderr: Any = None
    covariance: Array | None = None
    dof: Array | None = None
    reduced_chi2: Array | None = None
    held: Any = None
    aux: Any = None
    minima: Minima | None = None
    fun_stderr: Array | None = None
    interval: Interval | None = None
    covariance_factor: Array | None = None
    reasons: Array | None = None
    is_local_minimum: Array | None = None
    unseen: Array | None = None
    r_squared: Array | None = None
    aic: Array | None = None
    bic: Array | None = None
    _axes: Axes = dataclasses.field(default=Axes(), repr=False, metadata={"static": True})
    _groups: Groups | None = dataclasses.field(default=None, repr=False, metadata={"static": True})

    @property
    def groups(self) -> np.ndarray | None:
        """The labels of a fit with `groups`, in the order of their first rows."""
        return None if self._groups is None else self._groups.labels

    def group(self, label: Any) -> "Result":
        """One group of a fit with `groups`, in the form of a fit to its rows alone.

        With `shared`, only the fields that describe the parameters are the group's own.
        """
        if self._groups is None:
            raise ValueError("The result has no groups. It must come from a fit with groups=.")
        return self._groups.one(self, self._groups.place(label))

    @library_settings()
    def best(self) -> "Result":
        """The trial with the lowest value. Axes that your own `vmap` put before it stay.

        A value that is low only by `ROUNDING` loses to every other finite one. Under constraints it
        is the lowest feasible trial, or else the least violating one. It chooses along the last
        axis: after a `vmap` without `trials`, that is among your problems. With `groups`, it
        is the best trial of each.
        """
        if self.fun.ndim == 0 or (self._groups and not self._axes.has_trials):
            return self
        axis, index = self.fun.ndim - 1, self._best_place()

        def pick(leaf: Any) -> Any:
            if np.shape(leaf)[: axis + 1] != self.fun.shape:  # It is carried along.
                return leaf
            if (
                isinstance(leaf, np.ndarray)
                and isinstance(index, jax.Array)
                and leaf.dtype.kind in "OSU"
            ):
                return leaf[int(index)]
            place = index.reshape(index.shape + (1,) * (leaf.ndim - axis))
            return self._xp.take_along_axis(leaf, place, axis).squeeze(axis)

        return jax.tree.map(pick, self).replace(_axes=Axes(has_trials=False))

    def propagate(self, g: Callable[[Any], Any]) -> tuple[Any, Any]:
        """`g(x)` and its standard errors by the delta method, for a fit. Leading axes stay.

        An error is inf where it depends on a parameter that the data do not determine. A held
        parameter counts as exact. Of a complex value, each part has its own error.

        Args:
            g: A function of the parameters that returns an array or a pytree of them, such as a
                curve on a grid. One that JAX cannot trace is differenced.
        """
        if self.covariance is None:
            raise ValueError("The result has no errors. It must come from a fit.")
        axes = np.ndim(self.fun)
        layout = read_layout(
            jax.tree.map(lambda a: a[(0,) * axes] if is_number(a) else a, self.x), True
        )
        layout = dataclasses.replace(layout, dtype=np.dtype(self.covariance.dtype))
        x = layout.flatten(layout.parts(self.x, np.shape(self.fun)))
        return propagated(g, layout, x, self.covariance, self.covariance_factor)

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each trial, and a column for each coordinate too.

        With `groups` it has a row for the best trial of each, and their labels are its index. With
        `shared`, each row repeats the shared parameters and the figures of the whole fit.
        """
        return summary.as_frame(jax.device_get(numbers_of(self)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to an `.npz` file, atomically. A leaf that is no number is left out.

        It replaces no file but an earlier result.
        """
        path = Path(path).expanduser()
        files.check_replaceable(path, "result")
        leaves: list[np.ndarray] = []
        plain = numbers_of(self)
        fields = {field.name: getattr(plain, field.name) for field in dataclasses.fields(self)}
        has_trials = fields.pop("_axes").has_trials
        about: dict[str, Any] = {"kind": "result", "format": FORMAT, "esta_jax": __version__}
        groups = fields.pop("_groups")
        about |= {"has_trials": has_trials, "groups": groups and groups.as_json()}
        about["fields"] = {name: skeleton.take_apart(tree, leaves) for name, tree in fields.items()}
        arrays = {f"leaf_{number}": leaf for number, leaf in enumerate(leaves)}
        files.write_atomically(path, files.encode(about, arrays, compressed=True))

    @classmethod
    def load(cls, path: str | os.PathLike[str], like: Any = None) -> "Result":
        """Read what `save` wrote, as NumPy arrays.

        Args:
            path: The file.
            like: A pytree with the structure of `x`, such as the bounds. Without it, a class of
                your own in `x` comes back as a dict.
        """
        source = Path(path).expanduser()
        with files.opened(source, "result", FORMAT, "It was left as it is.") as (about, arrays):
            leaves = [arrays[f"leaf_{number}"] for number in range(len(arrays))]
            fields = {k: skeleton.put_together(v, leaves) for k, v in about["fields"].items()}
            fields["history"] = fields["history"] and History(**fields["history"])
            fields["minima"] = fields.get("minima") and Minima(**fields["minima"])
            fields["interval"] = fields.get("interval") and Interval(**fields["interval"])
            groups = about.get("groups") and Groups.from_json(about["groups"])
            result = cls(**fields, _axes=Axes(about.get("has_trials", True)), _groups=groups)
        stored = about["fields"]
        if like is None:
            return _in_order_of_x(result, stored["x"], leaves)
        layout = read_layout(like, takes_none=False)
        if len(_in_order(stored["x"], leaves)) < len(layout.shapes) - sum(
            map(bool, layout.carried)
        ):
            layout = read_layout(like, takes_none=True)  # Its None is no open side.

        def shaped(structure: Any) -> Any:
            own = iter(_in_order(structure, leaves))
            carried = layout.carried or [None] * len(layout.shapes)
            return jax.tree.unflatten(
                layout.treedef, [c.value if c else next(own) for c in carried]
            )

        if result.minima is not None:
            points = shaped(dict(stored["minima"]["dict"])["x"])
            result = result.replace(minima=result.minima.replace(x=points))
        if result.interval is not None:
            parts = dict(stored["interval"]["dict"])
            ends = {name: shaped(parts[name]) for name in LIKE_X}
            result = result.replace(interval=result.interval.replace(**ends))
        names = [name for name in ("x", "stderr", "held") if fields.get(name) is not None]
        return result.replace(**{name: shaped(stored[name]) for name in names})

    @property
    def _xp(self) -> Any:
        """NumPy for NumPy arrays, which keeps their precision in any mode of JAX."""
        return np if isinstance(self.fun, np.ndarray) else jnp

    def _best_place(self) -> Array:
        xp = self._xp
        merit = xp.where(xp.isnan(self.fun), xp.inf, self.fun)
        merit = xp.where(self.status == Status.ROUNDING, xp.finfo(merit.dtype).max, merit)
        if self.feasible is not None:
            among_feasible = xp.where(self.feasible, merit, xp.inf)
            merit = xp.where(self.feasible.any(-1, keepdims=True), among_feasible, self.violation)
        return xp.argmin(merit, -1)

    def __str__(self) -> str:
        if is_traced(self) or not hasattr(self.fun, "shape"):
            return repr(self)
        return summary.as_text(jax.device_get(numbers_of(self)))

    def _repr_html_(self) -> str | None:
        if is_traced(self) or not hasattr(self.fun, "shape"):
            return None
        return summary.as_html(jax.device_get(numbers_of(self)))

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(str(self))


def discredited(xp: Any, result: Result, where: Any, status: Status) -> Result:
    """With this `status` where a later check has shown that the answer is no minimum."""
    is_minimum = result.is_local_minimum
    return result.replace(
        status=xp.where(where, np.int32(status), result.status),
        success=result.success & ~where,
        is_local_minimum=None if is_minimum is None else is_minimum & ~where,
    )


def numbers_of(result: Result) -> Result:
    """With `None` for each leaf that is no number, as a model's functions are."""

    def kept(leaf: Any) -> Any:
        return (
            leaf if is_number(leaf) and getattr(leaf, "dtype", None) != np.dtype(object) else None
        )

    return jax.tree.map(kept, result)


def _in_order(structure: Any, leaves: list[np.ndarray]) -> list[np.ndarray]:
    """A field's leaves as they were saved, which is not the order of the dict that holds them."""
    places = jax.tree.leaves(skeleton.put_together(structure, list(range(len(leaves)))))
    return [leaves[place] for place in sorted(places)]


def _in_order_of_x(result: Result, structure: Any, leaves: list[np.ndarray]) -> Result:
    """A class of the user's comes back as a dict, which JAX sorts. The covariance has to follow."""
    places = jax.tree.leaves(skeleton.put_together(structure, list(range(len(leaves)))))
    if result.covariance is None or places == sorted(places):
        return result
    sizes = [math.prod(leaf.shape[result.fun.ndim :]) for leaf in _in_order(structure, leaves)]
    rows, ranks = np.split(np.arange(sum(sizes)), np.cumsum(sizes)), np.argsort(np.argsort(places))
    if result._groups and (shared := result._groups.shared):
        groups = Groups(result._groups.labels, tuple(shared[rank] for rank in ranks))
        result = result.replace(_groups=groups)
    return reordered(result, np.concatenate([rows[rank] for rank in ranks]), lambda tree: tree)
