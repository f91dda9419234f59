"""Which sensors the measurements fix.

Connelly's (2005) stress test finds those that exact distances leave free to slide or to flip. A
stress weighs the measured pairs so that the forces on every sensor cancel. Any other layout with
the same distances balances it too, and so differs only within the kernel of the stress matrix.

With noise, a group of sensors can also flip across points that lie only nearly in a line, or in a
plane. Each such group is mirrored and fitted again, and compared with the best by an F test.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import optimize, sparse, stats

# Another position is ruled out at this level of confidence.
_CONFIDENCE = 0.99
# A mirror is no thicker than this share of the group's distance from it.
_MOST_THICKNESS = 0.3
# A sensor belongs to a mode's group if it moves by this share of the largest motion.
_LEAST_MOTION = 0.05
_MOST_MODES, _MOST_STEPS = 30, 50


def are_fixed(
    layouts: np.ndarray, count: int, edges: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """Whether each of the `count` sensors has only one position.

    Each of the `layouts` holds the sensors and then the anchors. The first is the best fit, and
    the others are those of the other trials.
    """
    fixed, modes = _stress_test(layouts[0], count, edges)
    sensors = np.arange(count)
    best = _refitted(layouts[0], sensors, edges, distances)
    residuals = _residuals(best, edges, distances)
    is_held = np.append(fixed, np.ones(len(best) - count, bool))
    freedom = is_held[edges].all(axis=1).sum() - fixed.sum() * best.shape[1]
    allowance = _allowance(residuals, distances, max(freedom, 1))

    trials = ((layout, sensors) for layout in layouts[1:])
    images = _mirror_images(best, count, edges, _groups(modes, count))
    for start, free in itertools.chain(trials, images):
        rival = _refitted(start, free, edges, distances)
        rise = np.sum(_residuals(rival, edges, distances) ** 2) - np.sum(residuals**2)
        if rise <= allowance:
            fixed &= np.sum((rival - best)[sensors] ** 2, axis=1) <= allowance
    return fixed


def _allowance(residuals: np.ndarray, distances: np.ndarray, freedom: int) -> float:
    """How much the sum of squares may rise by chance.

    The residuals show the noise. It is no less than the rounding of the distances as written.
    """
    decimals = next((d for d in range(7) if np.all(distances.round(d) == distances)), None)
    step = 1e-6 * distances.mean() if decimals is None else 10.0**-decimals
    by_rounding = stats.chi2.ppf(_CONFIDENCE, 1) * step**2 / 12
    return max(stats.f.ppf(_CONFIDENCE, 1, freedom) * np.sum(residuals**2) / freedom, by_rounding)


def _mirror_images(
    points: np.ndarray, count: int, edges: np.ndarray, groups: Iterable[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Layouts with one group flipped across its neighbours, each with the sensors to fit again."""
    for group in groups:
        touched = np.unique(edges[np.isin(edges, group).any(axis=1)])
        neighbours = points[np.setdiff1d(touched, group)]
        if len(neighbours) == 0:
            continue
        centre = neighbours.mean(axis=0)
        normal = np.linalg.eigh((neighbours - centre).T @ (neighbours - centre))[1][:, 0]
        heights = (points[group] - centre) @ normal
        if np.std((neighbours - centre) @ normal) < _MOST_THICKNESS * np.abs(heights).max():
            image = points.copy()
            image[group] -= 2 * heights[:, None] * normal
            yield image, touched[touched < count]


def _groups(soft_modes: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """All the sensors, each alone, and those that the stresses hold least."""
    yield np.arange(count)
    yield from np.arange(count)[:, None]
    for mode in np.abs(soft_modes[:_MOST_MODES]):
        yield np.flatnonzero(mode > _LEAST_MOTION * mode.max())


def _residuals(points: np.ndarray, edges: np.ndarray, distances: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1) - distances


def _refitted(
    start: np.ndarray, free: np.ndarray, edges: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """The nearest least-squares fit of the distances, in which only the `free` sensors move."""
    is_used = np.isin(edges, free).any(axis=1)
    edges, distances = edges[is_used], distances[is_used]
    incidence = _incidence_matrix(edges, len(start))

    def moved(step: np.ndarray) -> np.ndarray:
        points = start.copy()
        points[free] += step.reshape(-1, len(free)).T
        return points

    def jacobian(step: np.ndarray) -> sparse.csr_array:
        spans = incidence @ moved(step)
        lengths = np.linalg.norm(spans, axis=1, keepdims=True)
        return _rigidity_matrix(incidence[:, free], spans / np.where(lengths, lengths, 1))

    fit = optimize.least_squares(
        lambda step: _residuals(moved(step), edges, distances),
        np.zeros(start[free].size),
        jacobian,
        x_scale=distances.mean() or 1,
        gtol=1e-14,
        max_nfev=_MOST_STEPS,
    )
    return moved(fit.x)


# The sum of squares of so many stress matrices is small only where each is, and not by chance.
_STRESSES = 4


def _stress_test(points: np.ndarray, sensors: int, edges: np.ndarray) -> tuple[np.ndarray, ...]:
    """Which sensors are fixed; and their motions, one to a row, from the least resisted upward."""
    matrices = _stress_matrices(points, sensors, edges)
    sizes, modes = np.linalg.eigh(matrices[0].toarray())
    fixed = np.linalg.norm(modes[:, np.abs(sizes) < 1e-8], axis=1) < 1e-5
    free = np.count_nonzero(np.abs(sizes) < 1e-8)
    modes = np.linalg.eigh(sum((matrix @ matrix).toarray() for matrix in matrices))[1]
    return fixed, modes.T[free:]


def _incidence_matrix(edges: np.ndarray, points: int) -> sparse.csr_array:
    """It takes the points to the difference of each edge's ends."""
    rows, signs = np.repeat(np.arange(len(edges)), 2), np.tile([1.0, -1.0], len(edges))
    return sparse.csr_array((signs, (rows, edges.ravel())), (len(edges), points))


def _rigidity_matrix(incidence: sparse.csr_array, spans: np.ndarray) -> sparse.csr_array:
    """It takes the sensors' motions, one axis after another, to those along the edges' `spans`."""
    return sparse.hstack([incidence.multiply(axis[:, None]) for axis in spans.T]).tocsr()


def _stress_matrices(points: np.ndarray, sensors: int, edges: np.ndarray) -> list[sparse.csr_array]:
    """Those of some random stresses."""
    edges = np.unique(np.sort(edges, axis=1), axis=0)
    incidence = _incidence_matrix(edges, len(points))
    spans, incidence = incidence @ points, incidence[:, :sensors]
    rigidity = _rigidity_matrix(incidence, spans / (np.abs(spans).max() or 1))

    stiffness, motions = np.linalg.eigh((rigidity.T @ rigidity).toarray())
    resisted = stiffness > 1e-12 * stiffness[-1]
    stiffness, motions = stiffness[resisted], motions[:, resisted]
    stresses = np.random.default_rng(0).normal(size=(_STRESSES, len(edges)))
    for _ in range(3):  # Repeating the projection mends the rounding of the normal equations.
        stresses -= (stresses @ rigidity @ motions / stiffness) @ motions.T @ rigidity.T
    return [incidence.T @ incidence.multiply(stress[:, None]) for stress in stresses]
