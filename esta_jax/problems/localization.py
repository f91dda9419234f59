"""Sensor network localization: positions from measured distances and a few known anchors."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from esta_jax.core import checks
from esta_jax.problems.misfit import misfit
from esta_jax.problems.problem import Problem, read_only

_GRIDS = {"border": (0.0, 0.5, 1.0), "corners": (0.0, 1.0)}
# Of a random network: its sensors and its anchors each, its measurements, and its dimensions.
_MAX_POINTS, _MAX_PAIRS, _MAX_SPACE_DIM = 100_000, 10_000_000, 100


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Localization(Problem):
    """Minimize the sum of `(|p - q|^2 - d^2)^2` over all pairs with a measured distance `d`.

    Make one with `Localization.random` or `Localization.from_measurements`. `x` is flat, with the
    coordinates of each sensor in turn.

    Attributes:
        anchors: The known points, one to a row.
        edges: The measured pairs, one to a row. Anchors are numbered after the sensors.
        distances: The measured distance of each pair.
        true_positions: Where the sensors are, if that is known.

    >>> network = Localization.random(sensors=100)
    >>> len(network.edges), float(network.position_error(network.x_min))
    (1052, 0.0)
    """

    anchors: np.ndarray = dataclasses.field(repr=False)
    edges: np.ndarray = dataclasses.field(repr=False)
    distances: np.ndarray = dataclasses.field(repr=False)
    true_positions: np.ndarray | None = dataclasses.field(repr=False)

    @classmethod
    def random(
        cls,
        sensors: int = 100,
        anchors: Any = "border",
        *,
        radio_range: float = 0.3,
        noise: float = 0.0,
        space_dim: int = 2,
        seed: int = 0,
    ) -> "Localization":
        """Sensors uniform in the unit square or cube. The defaults are the standard instance.

        Args:
            sensors: How many points are unknown.
            anchors: `"border"` for the corners and the middles of the sides, `"corners"` for the
                hard instance, a number of uniform anchors, or their positions.
            radio_range: Every pair within this distance is measured.
            noise: A measurement is the distance times `|1 + noise z|`, with `z` standard normal.
            space_dim: The number of coordinates of a point.
            seed: Fixes the network.
        """
        from scipy.spatial import KDTree  # Slow to import, and needed only here.

        sensors = checks.integer("sensors", sensors, maximum=_MAX_POINTS)
        space_dim = checks.integer("space_dim", space_dim, maximum=_MAX_SPACE_DIM)
        radio_range = checks.positive("radio_range", radio_range)
        noise = noise if noise == 0 else checks.positive("noise", noise)
        generator = np.random.default_rng(checks.integer("seed", seed, minimum=0))
        truth = generator.random((sensors, space_dim))
        anchors = _place_anchors(anchors, space_dim, generator)
        points = np.concatenate([truth, anchors])
        tree = KDTree(points)
        neighbours = tree.query_ball_point(truth[:100], radio_range, return_length=True).mean()
        if (pairs := neighbours * len(points) / 2) > _MAX_PAIRS:
            raise ValueError(
                f"About {pairs:,.0f} pairs lie within radio_range, which is above the limit of "
                f"{_MAX_PAIRS:,}. Lower radio_range, or take fewer points."
            )
        edges = tree.query_pairs(radio_range, output_type="ndarray")
        edges = np.unique(edges[edges[:, 0] < sensors], axis=0)
        _check_connected(sensors, len(anchors), edges, "Raise radio_range, or add anchors.")
        distances = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
        distances *= np.abs(1 + noise * generator.standard_normal(len(edges)))
        box = np.zeros_like(truth), np.ones_like(truth)
        network = cls._create(anchors, edges, distances, box, truth)
        if noise:
            return network
        return dataclasses.replace(network, f_min=0.0, x_min=read_only(truth.ravel()))

    @classmethod
    def from_measurements(
        cls,
        anchors: Any,
        sensor_distances: Any,
        anchor_distances: Any,
        lower: Any,
        upper: Any,
        *,
        true_positions: Any = None,
    ) -> "Localization":
        """Your own network. Sensors and anchors are each numbered from 0.

        Args:
            anchors: The known points, one to a row.
            sensor_distances: Rows of `(sensor, other sensor, distance)`. A pair may repeat.
            anchor_distances: Rows of `(sensor, anchor, distance)`.
            lower: The low corner of the region that holds the sensors: a scalar, one point, or
                one point for each sensor.
            upper: The high corner, likewise.
            true_positions: One row for each sensor, for `position_error`.

        >>> measured = [(0, 0, 5.0), (0, 1, 3.0), (0, 2, 4.0)]
        >>> network = Localization.from_measurements([(0, 0), (4, 0), (0, 3)], [], measured, 0, 9)
        >>> float(network.fun([4, 3]))
        0.0
        """
        anchors = _table("anchors", anchors)
        between = _measurements("sensor_distances", sensor_distances)
        to_anchor = _measurements("anchor_distances", anchor_distances)
        _refuse_rows("sensor_distances", between, between[:, 0] == between[:, 1], "is one sensor")
        unknown = to_anchor[:, 1] >= len(anchors)
        reason = f"names an anchor past the last, which is {len(anchors) - 1}"
        _refuse_rows("anchor_distances", to_anchor, unknown, reason)
        named = np.union1d(between[:, :2], to_anchor[:, 0])
        sensors = len(named)
        if sensors == 0 or named[-1] >= sensors:
            missing = np.setdiff1d(np.arange(sensors + 1), named)[0]
            raise ValueError(f"Sensor {missing} has no measurement. Number sensors 0, 1, 2, ...")
        rows = np.concatenate([between, to_anchor + np.array([0, sensors, 0])])
        edges = rows[:, :2].astype(int)
        _check_connected(sensors, len(anchors), edges, "Add a measurement, or leave it out.")

        shape = (sensors, anchors.shape[1])
        box = _corner("lower", lower, shape), _corner("upper", upper, shape)
        if np.any(box[0] > box[1]):
            raise ValueError(f"lower={lower!r} is above upper={upper!r}. Swap them.")
        truth = None if true_positions is None else _table("true_positions", true_positions)
        if truth is not None and truth.shape != shape:
            raise ValueError(f"true_positions must have shape {shape}, not {truth.shape}.")
        return cls._create(anchors, edges, rows[:, 2], box, truth)

    def positions(self, x: Any) -> Any:
        """`x` with one sensor to a row. Leading axes, such as that of the trials, stay."""
        x = x if hasattr(x, "reshape") else np.asarray(x, float)
        if x.shape[-1:] != self.lower.shape:
            raise ValueError(f"x must end in an axis of {self.lower.size}, not be {x.shape}.")
        return x.reshape(*x.shape[:-1], -1, self.anchors.shape[1])

    def position_error(self, x: Any) -> Any:
        """The root mean square distance of the sensors from their true positions."""
        if self.true_positions is None:
            raise ValueError("The true positions are unknown. Pass true_positions= to have them.")
        return ((self.positions(x) - self.true_positions) ** 2).sum(axis=-1).mean(axis=-1) ** 0.5

    @classmethod
    def _create(
        cls,
        anchors: np.ndarray,
        edges: np.ndarray,
        distances: np.ndarray,
        box: tuple[np.ndarray, np.ndarray],
        truth: np.ndarray | None,
    ) -> "Localization":
        edges = edges.astype(np.int32)
        return cls(
            name="localization",
            fun=misfit(len(box[0]), anchors, edges, distances),
            lower=read_only(box[0].flatten()),
            upper=read_only(box[1].flatten()),
            anchors=read_only(anchors),
            edges=read_only(edges),
            distances=read_only(distances),
            true_positions=None if truth is None else read_only(truth),
        )


def _place_anchors(anchors: Any, space_dim: int, generator: np.random.Generator) -> np.ndarray:
    if isinstance(anchors, str):
        ticks = _GRIDS[checks.one_of("anchors", anchors, _GRIDS)]
        if space_dim > 6:
            raise ValueError(
                f"A grid in {space_dim} dimensions is too large. Give anchors a count."
            )
        return np.array([p for p in itertools.product(ticks, repeat=space_dim) if set(p) != {0.5}])
    if anchors is None or np.isscalar(anchors):
        return generator.random(
            (checks.integer("anchors", anchors, maximum=_MAX_POINTS), space_dim)
        )
    anchors = _table("anchors", anchors)
    if anchors.shape[1] != space_dim:
        raise ValueError(f"anchors have {anchors.shape[1]} coordinates; space_dim is {space_dim}.")
    return anchors


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        return np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, in rows of one length.") from None


def _table(name: str, value: Any) -> np.ndarray:
    table = _numbers(name, value)
    if table.ndim != 2 or table.size == 0:
        raise ValueError(f"{name} must be a table with rows, but its shape is {table.shape}.")
    _refuse_rows(name, table, ~np.isfinite(table).all(axis=1), "is not finite")
    return table


def _measurements(name: str, value: Any) -> np.ndarray:
    if _numbers(name, value).size == 0:
        return np.empty((0, 3))
    table = _table(name, value)
    if table.shape[1] != 3:
        raise ValueError(f"A row of {name} is two indices and a distance, not {table[0].tolist()}.")
    _refuse_rows(name, table, (table < 0).any(axis=1), "holds a negative number")
    _refuse_rows(name, table, (table[:, :2] % 1).any(axis=1), "must start with two whole numbers")
    return table


def _corner(name: str, value: Any, shape: tuple[int, int]) -> np.ndarray:
    corner = _numbers(name, value)
    if corner.shape not in ((), shape[1:], shape) or not np.isfinite(corner).all():
        raise ValueError(f"{name} must be finite, of shape (), {shape[1:]} or {shape}: {value!r}.")
    return np.broadcast_to(corner, shape)


def _refuse_rows(name: str, table: np.ndarray, faulty: Any, reason: str) -> None:
    if faulty.any():
        row = int(np.argmax(faulty))
        raise ValueError(f"{name}[{row}] = {table[row].tolist()} {reason}. Correct or remove it.")


def _check_connected(sensors: int, anchors: int, edges: np.ndarray, remedy: str) -> None:
    from scipy.sparse import coo_array, csgraph  # Slow to import, and needed only here.

    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(sensors + anchors,) * 2)
    groups = csgraph.connected_components(graph, directed=False)[1]
    adrift = np.flatnonzero(~np.isin(groups[:sensors], groups[sensors:]))
    if adrift.size:
        raise ValueError(
            f"No chain of measurements leads from sensor {adrift[0]} to an anchor, so it cannot be "
            f"located ({adrift.size} of {sensors} sensors are like it). {remedy}"
        )
