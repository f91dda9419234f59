"""Gym's acrobot (Sutton, 1996) under a network: a cost that is 150 for almost every policy.

Two links of unit mass, length and inertia hang from a pivot, and a motor turns the joint between
them. An episode ends once the tip is one length above the pivot.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

STEPS, BOUND = 150, 3.0
_LAYERS = list(itertools.pairwise((6, 28, 28, 3)))
WEIGHTS = sum((inputs + 1) * outputs for inputs, outputs in _LAYERS)

_DT, _GRAVITY, _TOP_SPEEDS = 0.2, 9.8, np.array([4, 9]) * np.pi


def acrobot(weights: Array, key: Array) -> Array:
    """The steps of one episode."""

    def goes_on(carry: tuple[Array, Array]) -> Array:
        (first, second, _, _), steps = carry
        return (-jnp.cos(first) - jnp.cos(first + second) <= 1) & (steps < STEPS)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, steps = carry
        angles, speeds = jnp.split(_runge_kutta(state, _torque(weights, state)), 2)
        return jnp.append(angles, speeds.clip(-_TOP_SPEEDS, _TOP_SPEEDS)), steps + 1

    start = jax.random.uniform(key, (4,), minval=-0.1, maxval=0.1)
    return jax.lax.while_loop(goes_on, step, (start, jnp.zeros(())))[1]


def _torque(weights: Array, state: Array) -> Array:
    """-1, 0 or 1, by the largest output."""
    signal = jnp.concatenate([jnp.cos(state[:2]), jnp.sin(state[:2]), state[2:]])
    for inputs, outputs in _LAYERS:
        matrix, bias, weights = jnp.split(weights, [inputs * outputs, (inputs + 1) * outputs])
        output = signal @ matrix.reshape(inputs, outputs) + bias
        signal = jnp.tanh(output)
    return jnp.argmax(output) - 1


def _runge_kutta(state: Array, torque: Array) -> Array:
    k1 = _rates(state, torque)
    k2 = _rates(state + _DT / 2 * k1, torque)
    k3 = _rates(state + _DT / 2 * k2, torque)
    k4 = _rates(state + _DT * k3, torque)
    return state + _DT / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def _rates(state: Array, torque: Array) -> Array:
    """In the symbols of Sutton and Barto's book, with the centres of mass at mid-link."""
    theta1, theta2, omega1, omega2 = state
    cos, sin = jnp.cos(theta2), jnp.sin(theta2)
    d1, d2 = 3.5 + cos, 1.25 + cos / 2
    phi2 = _GRAVITY / 2 * jnp.sin(theta1 + theta2)
    phi1 = -sin * omega2 * (omega2 / 2 + omega1) + 1.5 * _GRAVITY * jnp.sin(theta1) + phi2
    alpha2 = (torque + d2 / d1 * phi1 - sin / 2 * omega1**2 - phi2) / (1.25 - d2**2 / d1)
    return jnp.stack([omega1, omega2, -(d2 * alpha2 + phi1) / d1, alpha2])
