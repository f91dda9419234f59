"""What a result knows of the groups that were fitted: their labels, and what they share."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from esta_jax.inputs.space import is_number


@dataclasses.dataclass(frozen=True, eq=False)
class Groups:
    """It is static, since JAX takes no text as a leaf.

    Attributes:
        shared: For each leaf of `x` that holds numbers, whether it has no axis of groups. It is
            `None` if each group is a fit of its own.
    """

    labels: np.ndarray
    shared: tuple[bool, ...] | None = None

    def __post_init__(self) -> None:
        self.labels.flags.writeable = False

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return self.labels.dtype, tuple(self.labels.tolist()), self.shared

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Groups) and self._key == other._key)

    def place(self, label: Any) -> int:
        places = np.flatnonzero(self.labels == label)
        if not places.size:
            raise KeyError(f"There is no group {label!r}. The labels are {self.labels}.")
        return int(places[0])

    def match(self, result: Any) -> bool:
        """Not if the user has cut or indexed the result's axes, which leaves the labels behind."""
        count, shape = (len(self.labels),), np.shape(result.fun)
        if self.shared is None:
            return shape[: len(shape) - result._axes.has_trials][-1:] == count
        leaves = zip(filter(is_number, jax.tree.leaves(result.x)), self.shared, strict=False)
        return all(is_shared or leaf.shape[len(shape) :][:1] == count for leaf, is_shared in leaves)

    def one(self, result: Any, place: int) -> Any:
        """The group at this place, as a result without groups."""
        if not self.match(result):
            raise ValueError(
                f"The result no longer has an entry for each of its {len(self.labels)} labels. "
                "Call group() before you index it."
            )
        result, axes = result.replace(_groups=None), np.ndim(result.fun)
        if self.shared is None:
            index = (slice(None),) * (axes - 1 - result._axes.has_trials) + (place,)
            return jax.tree.map(lambda leaf: leaf[index] if is_number(leaf) else leaf, result)

        def own(tree: Any, axes: int = axes) -> Any:
            are_shared, index = iter(self.shared or ()), (slice(None),) * axes + (place,)
            return jax.tree.map(
                lambda leaf: leaf[index] if is_number(leaf) and not next(are_shared) else leaf, tree
            )

        shapes = [leaf.shape[axes:] for leaf in jax.tree.leaves(result.x) if is_number(leaf)]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        numbers = map(np.reshape, np.split(np.arange(ends[-1]), ends[:-1]), shapes)
        order = np.concatenate([np.ravel(leaf) for leaf in own(list(numbers), 0)])
        return reordered(result, order, own)

    def as_json(self) -> dict[str, Any]:
        """A label that is neither a number nor a date of NumPy's comes back as text."""
        labels = self.labels.astype(str) if self.labels.dtype.kind in "MmS" else self.labels
        plain = [v if isinstance(v, str | int | float) else str(v) for v in labels.tolist()]
        dtype = self.labels.dtype if self.labels.dtype.kind != "m" else labels.dtype
        return {"labels": plain, "dtype": str(dtype), "shared": self.shared}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Groups":
        shared = stored["shared"] and tuple(stored["shared"])
        return cls(np.array(stored["labels"], stored["dtype"]), shared)


def reordered(result: Any, order: np.ndarray, restructured: Any) -> Any:
    """A fit with the parameters at the places `order`. `restructured` does so to a tree like x."""
    interval = result.interval
    if interval is not None:
        curves = {"points": interval.points[..., order, :], "rises": interval.rises[..., order, :]}
        interval = interval.mapped(restructured).replace(**curves)
    factor, reasons = result.covariance_factor, result.reasons  # Older files have neither.
    return result.replace(
        **{name: restructured(getattr(result, name)) for name in ("x", "stderr", "held")},
        covariance=result.covariance[..., order[:, None], order],
        covariance_factor=None if factor is None else factor[..., order, :],
        reasons=None if reasons is None else reasons[..., order],
        interval=interval,
    )
