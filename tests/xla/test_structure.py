"""What a trace shows: the coordinates in which it is linear, and whether it keeps rows apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from esta_jax.xla.linearity import linear_coordinates
from esta_jax.xla.rowwise import is_rowwise
from esta_jax.xla.settings import library_settings

T = np.linspace(0.5, 2, 7)


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] - p[3] * T, "1011"),
        (lambda p: p[0] + (p[1] - p[0]) / (1 + (T / p[2]) ** p[3]), "1100"),
        (lambda p: jnp.exp(-T[:, None] * p[2:]) @ p[:2], "1100"),
        (lambda p: jax.jit(lambda a, b, c, d: a * (b * T + c) + d)(*p), "0111"),
        (lambda p: jnp.where(p[0] < T, p[1], p[2]) + p[3] ** 2, "0110"),
        (lambda p: (p[0] / (1 + 1j * T * p[1]) + p[2]).imag + p[3] * p[3], "1010"),
        (lambda p: jnp.log(p[0] * T + p[1]) + p[2].astype(int) + jnp.abs(p[3]), "0000"),
        (lambda p: lax.fori_loop(0, 3, lambda _, y: y * y, p[0] * T + p[1]) + p[2], "0010"),
    ],
)
def test_the_linear_coordinates_have_no_second_derivative(fun, expected):
    x = np.array([0.7, 1.3, 0.9, 1.1])
    with library_settings():
        flags = linear_coordinates(jax.make_jaxpr(fun)(x), 0)
        second = jax.jacfwd(jax.jacfwd(fun))(x)
    assert not np.any(np.asarray(second)[:, flags][..., flags])
    assert all(flag for flag, digit in zip(flags, expected, strict=True) if digit == "1")
    assert flags[:2].tolist() == [digit == "1" for digit in expected[:2]]


@library_settings()
def rowwise(fun):
    traces = (jax.make_jaxpr(fun)(np.ones((2, rows)), np.ones(3)) for rows in (5, 8))
    return is_rowwise(*traces, (5, 8))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, p: p[0] / (1 + (x[0] / p[1]) ** p[2]) + jnp.where(x[1] > 0, x[0], 0),
        lambda x, p: jnp.exp(-x[0][:, None] * p) @ p,
        lambda x, p: jnp.sum(jnp.cos(jnp.outer(np.arange(4.0), x[1])), 0) * jax.nn.softplus(x[0]),
        lambda x, p: p[x[0].astype(int)] * jnp.stack([x[0], x[1]]).max(0),
        lambda x, p: lax.fori_loop(0, 3, lambda _, y: x[0] + p[0] * jnp.sin(y), x[0]),
        lambda x, p: jnp.polyval(p, x[0]) + jnp.real(jnp.sqrt(1j * x[1])),
    ],
)
def test_a_formula_of_each_row_may_be_padded(fun):
    assert rowwise(fun)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, p: x[0] - x[0].mean(),
        lambda x, p: x[0] / len(x[0]),
        lambda x, p: x[0] - x[0, -1],
        lambda x, p: x[0][::-1],
        lambda x, p: jnp.sort(x[0]),
        lambda x, p: jnp.roll(x[0], 1),
        lambda x, p: jnp.gradient(x[0]),
        lambda x, p: jnp.convolve(x[0], p, "same"),
        lambda x, p: jnp.fft.fft(x[0]).real,
        lambda x, p: x[0] * np.linspace(0, 1, len(x[0])),
        lambda x, p: x[0] * jnp.linspace(0, 1, len(x[0])),
        lambda x, p: x.reshape(-1, 2)[:, 0],
        lambda x, p: jnp.outer(x[0], x[1]) @ x[0],
        lambda x, p: x[0][x[1].astype(int)],
        lambda x, p: lax.scan(lambda total, row: (total + row,) * 2, 0.0, x[0], reverse=True)[1],
        lambda x, p: jnp.sin(x[0]) if len(x[0]) < 6 else jnp.cos(x[0]),
    ],
)
def test_a_function_that_joins_rows_or_counts_them_may_not(fun):
    assert not rowwise(fun)
