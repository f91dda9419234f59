"""Objectives that users of JAX bring: a likelihood, a differential equation, a gate and peaks."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from benchmarks.problems.cases import Case, reaching
from benchmarks.problems.in_numpy import on_numpy


def gaussian_process() -> Case:
    """The negative log marginal likelihood of a periodic kernel. x holds four logarithms."""
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 10, 100)
    y = np.sin(2 * np.pi * t / 1.3) + 0.5 * np.cos(4 * np.pi * t / 1.3) + 0.2 * rng.normal(size=100)

    def fun(x: Array) -> Array:
        size, length, noise, period = jnp.exp(x)
        kernel = size**2 * jnp.exp(-2 * jnp.sin(np.pi * (t - t[:, None]) / period) ** 2 / length**2)
        root = jnp.linalg.cholesky(kernel + (noise**2 + 1e-6) * jnp.eye(100))
        white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(root))) + 50 * np.log(2 * np.pi)

    lower, upper = np.array([-3, -2, -5, np.log(0.3)]), np.array([3, 2, 1, np.log(5)])
    return _near_truth("Gaussian process", fun, lower, upper, np.log([1, 1, 0.2, 1.3]))


def lotka_volterra() -> Case:
    """The misfit of two species at 40 times. x holds their four rates."""
    import diffrax

    times, truth = np.linspace(0, 15, 40), np.array([1.5, 1, 3, 1])

    def change(_time: Array, y: Array, rates: Array) -> Array:
        return y * jnp.stack([rates[0] - rates[1] * y[1], rates[3] * y[0] - rates[2]])

    def populations(rates: Array) -> Array:
        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(change), diffrax.Tsit5(), 0, 15, 0.01, jnp.ones(2), rates),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            throw=False,
        ).ys

    seen = np.asarray(populations(truth)) + 0.1 * np.random.default_rng(0).normal(size=(40, 2))

    def fun(x: Array) -> Array:
        return jnp.mean((populations(x) - seen) ** 2)

    return _near_truth("Lotka-Volterra", fun, np.zeros(4), np.full(4, 10.0), truth)


def gate() -> Case:
    """How far ten pulses on two coupled qubits are from a CNOT. Its minima form a manifold."""
    one, x, y = np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
    drift = np.diag([1.0, -1, -1, 1])
    drives = np.array([np.kron(x, one), np.kron(y, one), np.kron(one, x), np.kron(one, y)])
    cnot = np.eye(4, dtype=complex)[[0, 1, 3, 2]]

    def pulse(unitary: Array, strengths: Array) -> tuple[Array, None]:
        energy = drift + jnp.tensordot(strengths.astype(complex), drives, 1)
        return jax.scipy.linalg.expm(-0.2j * energy) @ unitary, None

    def fun(x: Array) -> Array:
        unitary = jax.lax.scan(pulse, jnp.eye(4, dtype=complex), x.reshape(10, 4))[0]
        return 1 - jnp.abs(jnp.trace(cnot @ unitary)) ** 2 / 16

    return reaching("gate", fun, np.full(40, -4.0), np.full(40, 4.0), 1e-8)


def pendulum(weights: Array, key: Array, episodes: int = 8) -> Array:
    """The mean cost of a step, for a policy of 20 weights that is to swing a pendulum up."""
    inner, bias, outer = weights[:12].reshape(3, 4), weights[12:16], weights[16:]
    starting, pushing = jax.random.split(key)

    def step(state: tuple[Array, Array], push: Array) -> tuple[tuple[Array, Array], Array]:
        angle, speed = state
        seen = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4], 1)
        torque = 2 * jnp.tanh(jnp.tanh(seen @ inner + bias) @ outer)
        speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * (torque + 0.3 * push)), -8, 8)
        angle += 0.05 * speed
        return (angle, speed), ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + 0.1 * speed**2

    angle = jax.random.uniform(starting, (episodes,), minval=-np.pi, maxval=np.pi)
    pushes = jax.random.normal(pushing, (100, episodes))
    return jax.lax.scan(step, (angle, jnp.zeros(episodes)), pushes)[1].mean()


APPLIED = {"gp": gaussian_process, "lv": lotka_volterra, "gate": gate}


def _near_truth(
    name: str,
    fun: Callable[[Array], Array],
    lower: np.ndarray,
    upper: np.ndarray,
    truth: np.ndarray,
) -> Case:
    """Its minimum is where a local search from the truth ends."""
    options = {"xatol": 1e-8, "fatol": 1e-12, "maxfev": 5000}
    value = jax.jit(lambda x: fun(x))
    lowest = scipy.optimize.minimize(value, truth, method="Nelder-Mead", options=options).fun
    return reaching(name, fun, lower, upper, lowest + 1e-5 * abs(lowest))


PEAK_TIMES = np.linspace(0, 10, 50)
PEAK_BOX = np.array([0, 0, 0.1, -2]), np.array([10.0, 10, 3, 2])


def peak(t: Array, p: Array) -> Array:
    height, centre, width, floor = p
    return height * jnp.exp(-0.5 * ((t - centre) / width) ** 2) + floor


def lorentzian(t: Array, p: Array) -> Array:
    height, centre, width, floor = p
    return height / (1 + ((t - centre) / width) ** 2) + floor


def pose(angles: Array) -> Array:
    """The 12 entries of a six-joint arm's pose, by its Denavit-Hartenberg parameters."""
    lengths, offsets = (0, -0.425, -0.392, 0, 0, 0), (0.089, 0, 0, 0.109, 0.095, 0.082)
    matrix = jnp.eye(4, dtype=angles.dtype)
    for angle, a, d, quarters in zip(angles, lengths, offsets, (1, 0, 0, 1, -1, 0), strict=True):
        c, s, cos, sin = jnp.cos(angle), jnp.sin(angle), 1 - abs(quarters), quarters
        link = [[c, -s * cos, s * sin, a * c], [s, c * cos, -c * sin, a * s], [0, sin, cos, d]]
        matrix = matrix @ jnp.array([*link, [0, 0, 0, 1]], angles.dtype)
    return matrix[:3].ravel()


class Peaks(NamedTuple):
    """Noisy peaks, and the sum of squares at or below which a fit of each is right."""

    data: np.ndarray
    goals: np.ndarray


@functools.cache
def peaks(count: int, shape: Callable[[Any, Any], Array] = peak) -> Peaks:
    rng = np.random.default_rng(0)
    truths = rng.uniform([1, 1, 0.2, -1], [5, 9, 1, 1], (count, 4))
    data = np.asarray(jax.vmap(shape, (None, 0))(PEAK_TIMES, truths))
    data = data + 0.1 * rng.normal(size=data.shape)

    in_numpy = on_numpy(shape)

    def misfit(p: np.ndarray, y: np.ndarray) -> np.ndarray:
        return in_numpy(PEAK_TIMES, p) - y

    fits = [
        scipy.optimize.least_squares(misfit, truth, bounds=PEAK_BOX, args=(y,))
        for truth, y in zip(truths, data, strict=True)
    ]
    return Peaks(data, np.array([2 * fit.cost for fit in fits]) * (1 + 1e-6))
