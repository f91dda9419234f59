"""Named sensors, located from anchors and distances."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from esta_jax.api.minimize import minimize
from esta_jax.problems import Localization
from esta_jax.results.result import Result
from esta_jax.surveys.rigidity import are_fixed
from esta_jax.surveys.survey import Survey

# A sensor is sought this much farther from an anchor than the shortest chain of measurements.
_SLACK = 1.25
# So many of the best trials are compared, to see whether another layout fits as well.
_MOST_TRIALS = 8


@dataclasses.dataclass(frozen=True)
class Located:
    """The sensors' positions.

    Attributes:
        positions: NaN for a sensor that no chain of measurements joins to an anchor.
        fixed: Whether the measurements leave a sensor only one place, given their noise.
        misfit: The root mean square of the distances' residuals.
        search: The trials of the search, if there was anything to search for.
    """

    positions: np.ndarray
    fixed: np.ndarray
    misfit: float
    search: Result | None


def locate(survey: Survey, **options: Any) -> Located:
    """`options` go to `minimize`."""
    count, (_, anchors, edges, distances, _) = len(survey.sensors), survey
    centre = anchors.mean(axis=0)  # Map coordinates are large beside their differences.
    reach = _SLACK * _chains(survey)
    joined = np.isfinite(reach).any(axis=0)
    positions, fixed = np.full((count, anchors.shape[1]), np.nan), np.zeros(count, bool)
    if not joined.any():
        return Located(positions, fixed, np.nan, None)

    reach = reach[:, joined, None]
    ends = (anchors[:, None] - centre - reach).max(0), (anchors[:, None] - centre + reach).min(0)
    margin = 0.1 * distances.mean()
    lower, upper = np.minimum(*ends) - margin, np.maximum(*ends) + margin
    renumbered = np.concatenate([np.cumsum(joined) - 1, np.arange(len(anchors))])
    rows, kept = np.column_stack([renumbered[edges], distances]), joined[edges[:, 0]]
    to_anchor = edges[:, 1] >= count
    network = Localization.from_measurements(
        anchors - centre, rows[kept & ~to_anchor], rows[kept & to_anchor], lower, upper
    )
    exact = 1e-26 * np.sum(network.distances**4)
    search = minimize(
        network.fun, network.lower, network.upper, target=exact, history=False, **options
    )
    search = jax.device_get(search)
    trials = np.atleast_2d(search.x)[np.argsort(np.ravel(search.fun))][:_MOST_TRIALS]
    layouts = np.array([np.vstack([network.positions(x), network.anchors]) for x in trials])
    points = layouts[0]
    lengths = np.linalg.norm(points[network.edges[:, 0]] - points[network.edges[:, 1]], axis=1)
    positions[joined] = points[: joined.sum()] + centre
    fixed[joined] = are_fixed(layouts, int(joined.sum()), network.edges, network.distances)
    return Located(
        positions, fixed, float(np.sqrt(np.mean((lengths - network.distances) ** 2))), search
    )


def _chains(survey: Survey) -> np.ndarray:
    """The shortest chain of measurements from each anchor to each sensor."""
    count, size = len(survey.sensors), len(survey.sensors) + len(survey.anchors)
    pairs, which = np.unique(survey.edges, axis=0, return_inverse=True)
    lengths = np.bincount(which.ravel(), survey.distances) / np.bincount(which.ravel())
    graph = sparse.csr_array(
        (lengths + np.finfo(float).tiny, pairs.T.astype(np.int32)), (size, size)
    )
    return csgraph.dijkstra(graph, directed=False, indices=np.arange(count, size))[:, :count]
