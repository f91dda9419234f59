"""Work that users of JAX bring: a coating, a circuit, a mixture, an antenna, networks and planets.

Each is made in the precision that JAX has at the time, and `seed` draws its data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Work(NamedTuple):
    """`draw(rng)` gives a peer's start, in the structure of x. Without bounds, it gives `x0`."""

    fun: Callable[[Any], Array]
    lower: Any
    upper: Any
    draw: Callable[[np.random.Generator], Any]


def _in_box(fun: Callable[[Array], Array], lower: np.ndarray, upper: np.ndarray) -> Work:
    return Work(fun, lower, upper, lambda rng: rng.uniform(lower, upper))


def coating(layers: int = 20) -> Work:
    """An edge filter on glass, by transfer matrices. x holds the thicknesses in nm."""
    wavelengths = np.append(np.linspace(420, 560, 18), np.linspace(600, 720, 14))
    indices, glass = np.resize([2.35, 1.46], layers), 1.52

    def through(fields: tuple[Array, Array], layer: tuple[Array, Array]) -> tuple[Any, None]:
        (electric, magnetic), (index, thickness) = fields, layer
        phase = 2 * np.pi * index * thickness / wavelengths
        cos, sin = jnp.cos(phase), 1j * jnp.sin(phase)
        return (
            cos * electric + sin * magnetic / index,
            sin * index * electric + cos * magnetic,
        ), None

    def fun(x: Array) -> Array:
        ones = jnp.ones(len(wavelengths), complex)
        electric, magnetic = jax.lax.scan(
            through, (ones, glass * ones), (indices, x), reverse=True
        )[0]
        amplitude = (electric - magnetic) / (electric + magnetic)
        return jnp.mean((amplitude.real**2 + amplitude.imag**2 - (wavelengths > 580)) ** 2)

    return _in_box(fun, np.zeros(layers), np.full(layers, 200.0))


def qaoa(nodes: int = 6, depth: int = 4, seed: int = 0) -> Work:
    """Minus the approximation ratio for a weighted MaxCut. x holds each gamma, then each beta."""
    weights = np.triu(np.random.default_rng(seed).uniform(size=(nodes, nodes)), 1)
    bits = np.indices([2] * nodes).reshape(nodes, -1)
    cuts = np.einsum("ij,ijk->k", weights, bits[:, None] != bits)
    # The mixer is diagonal in Hadamard's basis.
    hadamard, spins = (-1.0) ** (bits.T @ bits) / 2 ** (nodes / 2), nodes - 2 * bits.sum(0)

    def layer(state: Array, angles: Array) -> tuple[Array, None]:
        gamma, beta = angles
        state = hadamard @ (state * jnp.exp(-1j * gamma * cuts))
        return hadamard @ (state * jnp.exp(-1j * beta * spins)), None

    def fun(x: Array) -> Array:
        uniform = jnp.full(cuts.shape, 2 ** (-nodes / 2), complex)
        state = jax.lax.scan(layer, uniform, x.reshape(2, depth).T)[0]
        return -jnp.sum((state.real**2 + state.imag**2) * cuts) / cuts.max()

    return _in_box(fun, np.repeat([0, -np.pi / 4], depth), np.repeat([np.pi, np.pi / 4], depth))


def mixture(parts: int = 6, seed: int = 0) -> Work:
    """The mean negative log-likelihood of diagonal Gaussians: logits, means and log deviations."""
    rng = np.random.default_rng(seed)
    centres, widths = rng.uniform(-6, 6, (parts, 2)), rng.uniform(0.4, 1.5, (parts, 2))
    labels = rng.choice(parts, 200, p=rng.dirichlet(np.full(parts, 3)))
    points = rng.normal(centres[labels], widths[labels])

    def fun(x: Array) -> Array:
        logits, (means, spreads) = x[:parts], x[parts:].reshape(2, parts, 2)
        densities = jax.scipy.stats.norm.logpdf(points[:, None], means, jnp.exp(spreads)).sum(-1)
        return -jnp.mean(jax.nn.logsumexp(jax.nn.log_softmax(logits) + densities, 1))

    counts = parts, 2 * parts, 2 * parts
    return _in_box(
        fun, np.repeat([-4, -9, np.log(0.2)], counts), np.repeat([4, 9, np.log(5)], counts)
    )


def antenna(elements: int = 16) -> Work:
    """The highest side lobe of a symmetric array, in dB. A linear program gives -40.7463."""
    pattern = np.cos(np.pi * np.linspace(0.11, 1, 200)[:, None] * (np.arange(elements) + 0.5))

    def fun(weights: Array) -> Array:
        return 20 * jnp.log10(jnp.max(jnp.abs(pattern @ weights)) / jnp.sum(weights))

    return _in_box(fun, np.zeros(elements), np.ones(elements))


def network(decay: float = 0, width: int = 24, seed: int = 0) -> Work:
    """The mean squared error of two tanh layers. x is the arrays of an Equinox model."""
    import equinox

    points = np.random.default_rng(seed).uniform(-1, 1, (96, 2))
    wanted = np.sin(3 * points[:, 0]) * np.cos(2 * points[:, 1])

    def split(number: int) -> tuple[Any, Any]:
        model = equinox.nn.MLP(2, "scalar", width, 2, jnp.tanh, key=jax.random.key(number))
        return equinox.partition(model, equinox.is_array)

    rest = split(0)[1]

    def fun(arrays: Any) -> Array:
        error = jnp.mean((jax.vmap(equinox.combine(arrays, rest))(points) - wanted) ** 2)
        return (
            error + decay * sum(jnp.sum(w**2) for w in jax.tree.leaves(arrays)) if decay else error
        )

    return Work(fun, None, None, lambda rng: split(rng.integers(2**31))[0])


def phase_retrieval(size: int = 512, seed: int = 0) -> Work:
    """The misfit of four coded diffraction patterns. x holds the real, then the imaginary parts."""
    rng = np.random.default_rng(seed)
    masks, truth = 1j ** rng.integers(4, size=(4, size)), rng.uniform(-1, 1, 2 * size)

    def intensities(x: Array) -> Array:
        waves = jnp.fft.fft(masks * (x[:size] + 1j * x[size:]))
        return (waves.real**2 + waves.imag**2) / size

    seen = np.asarray(intensities(jnp.asarray(truth)))
    box = np.full(2 * size, 2.0)
    return _in_box(lambda x: jnp.mean((intensities(x) - seen) ** 2), -box, box)


# The period, the amplitude, the eccentricity, two angles and the offset.
ORBIT_BOX = np.array([2, 0, 0, 0, 0, -20.0]), np.array([300, 50, 0.8, 2 * np.pi, 2 * np.pi, 20])
VELOCITY_NOISE = 2.0


def radial_velocity(t: Array, orbit: Array) -> Array:
    period, amplitude, e, periastron, phase, offset = orbit
    mean = 2 * np.pi * t / period + phase
    anomaly = mean + e * jnp.sin(mean)
    for _ in range(5):  # Newton's method on Kepler's equation. The last step has the derivative.
        anomaly = jax.lax.stop_gradient(anomaly)
        anomaly -= (anomaly - e * jnp.sin(anomaly) - mean) / (1 - e * jnp.cos(anomaly))
    radius = 1 - e * jnp.cos(anomaly)
    cos, sin = (jnp.cos(anomaly) - e) / radius, jnp.sqrt(1 - e**2) * jnp.sin(anomaly) / radius
    return amplitude * ((cos + e) * jnp.cos(periastron) - sin * jnp.sin(periastron)) + offset


class Star(NamedTuple):
    times: np.ndarray
    velocities: np.ndarray
    truth: np.ndarray

    def starts(self) -> np.ndarray:
        """Eight orbits in phase with a periodogram's two highest peaks, at four periastra each."""
        frequencies = np.linspace(1 / ORBIT_BOX[1][0], 1 / ORBIT_BOX[0][0], 6000)
        angles = 2 * np.pi * frequencies[:, None] * self.times
        bases = np.stack([np.cos(angles), np.sin(angles), np.ones_like(angles)], -1)
        weights = np.linalg.pinv(bases) @ self.velocities
        misfits = np.sum((np.einsum("ftk,fk->ft", bases, weights) - self.velocities) ** 2, 1)
        peaks = 1 + np.flatnonzero((misfits[1:-1] < misfits[:-2]) & (misfits[1:-1] < misfits[2:]))
        peaks = np.repeat(peaks[np.argsort(misfits[peaks])[:2]], 4)
        (cos, sin, offsets), periastra = weights[peaks].T, np.resize([1, 3, 5, 7], 8) * np.pi / 4
        phases = (-np.arctan2(sin, cos) - periastra) % (2 * np.pi)
        shapes = np.hypot(cos, sin), np.full(8, 0.2), periastra, phases
        orbits = 1 / frequencies[peaks], *shapes, offsets
        return np.clip(np.column_stack(orbits), *ORBIT_BOX)


def star(seed: int) -> Star:
    rng = np.random.default_rng(seed)
    truth = rng.uniform(
        [np.log(2.5), 8, 0.1, 0, 0, -5], [np.log(60), 20, 0.6, *ORBIT_BOX[1][3:5], 5]
    )
    truth[0], times = np.exp(truth[0]), np.sort(rng.uniform(-300, 300, 50))
    noise = VELOCITY_NOISE * rng.normal(size=len(times))
    return Star(times, np.asarray(radial_velocity(times, truth)) + noise, truth)
