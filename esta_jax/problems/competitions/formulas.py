"""The basic functions, each of a batch with one point to a column, and with a minimum of 0.

Each scales the box [-100, 100] to its own range. They are written so that little cancels near the
minimum, and so that the gradient is finite everywhere.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.problems.coco.formulas import power, root
from esta_jax.problems.competitions.sine import sin, sin_pi
from esta_jax.problems.pairs import total

Formula = Callable[[Array], Array]

# Where z sin √z has its maximum in [-500, 500], and that maximum.
_SCHWEFEL_OPT, _SCHWEFEL_PEAK = 420.9687462275036, 418.9828872724338
_LUNACEK_OPT = 2.5
_KATSUURA_TERMS, _WEIERSTRASS_TERMS = 32, 21


def _index(z: Array) -> np.ndarray:
    return np.arange(1, len(z) + 1, dtype=z.dtype)[:, None]


def _next(z: Array) -> Array:
    """Each coordinate's successor, which for the last is the first."""
    return jnp.roll(z, -1, axis=0)


def _ripples(z: Array) -> Array:
    """10 - 10 cos 2πz."""
    return 20 * sin_pi(z) ** 2


def _valley(y: Array, successor: Array) -> Array:
    """The terms of Rosenbrock's function at y + 1."""
    return 100 * (y * (y + 2) - successor) ** 2 + y**2


def bent_cigar(z: Array) -> Array:
    return z[0] ** 2 + 1e6 * total(z[1:] ** 2)


def discus(z: Array) -> Array:
    return 1e6 * z[0] ** 2 + total(z[1:] ** 2)


def ellipsoid(z: Array) -> Array:
    return total(np.logspace(0, 6, len(z), dtype=z.dtype)[:, None] * z**2)


def different_powers(z: Array) -> Array:
    return total(power(jnp.abs(z), _index(z)))


def zakharov(z: Array) -> Array:
    s = total(0.5 * _index(z) * z)
    return total(z**2) + s**2 + s**4


def rosenbrock(z: Array) -> Array:
    y = 0.02048 * z
    return total(_valley(y[:-1], y[1:]))


def rastrigin(z: Array) -> Array:
    y = 0.0512 * z
    return total(y**2 + _ripples(y))


def lunacek(y: Array, rotated: Array) -> Array:
    """Two funnels in `y`, under Rastrigin's ripples in `rotated`."""
    n, y = len(y), 0.2 * y
    s = 1 - 1 / (2 * (n + 20) ** 0.5 - 8.2)
    gap = _LUNACEK_OPT + ((_LUNACEK_OPT**2 - 1) / s) ** 0.5
    near, far = total(y**2), n + s * total((y + gap) ** 2)
    return jnp.where(near < far, near, far) + total(_ripples(0.2 * rotated))


def levy(z: Array) -> Array:
    w = z / 4
    chain = total(w[:-1] ** 2 * (1 + 10 * sin_pi(w[:-1] + 1 / np.pi) ** 2))
    return sin_pi(w[0]) ** 2 + chain + w[-1] ** 2 * (1 + sin_pi(2 * w[-1]) ** 2)


def levy_off_centre(z: Array) -> Array:
    """Its minimum is at z = 1."""
    return levy(z - 1)


def schwefel(z: Array) -> Array:
    y = 10 * z + _SCHWEFEL_OPT
    size = jnp.abs(y)
    folded = jnp.where(size > 500, 500 * (jnp.floor(size / 500) + 1) - size, size)
    penalty = jnp.maximum(size - 500, 0) ** 2 * (1e-4 / len(z))
    return total(_SCHWEFEL_PEAK - jnp.sign(y) * folded * sin(root(folded)) + penalty)


def ackley(z: Array) -> Array:
    cone = jnp.expm1(-0.2 * root(total(z**2) / len(z)))
    return -20 * cone - np.e * jnp.expm1(-2 * total(sin_pi(z) ** 2) / len(z))


def griewank(z: Array) -> Array:
    y = 6 * z
    cosines = sin_pi(y * (1 / np.pi / np.sqrt(_index(z))) + 0.5)
    return total(y**2) / 4000 + (1 - jnp.prod(cosines, axis=0))


def griewank_rosenbrock(z: Array) -> Array:
    y = 0.05 * z
    s = _valley(y, _next(y))
    return total(s**2 / 4000 + 2 * sin(s / 2) ** 2)


def weierstrass(z: Array) -> Array:
    k = np.arange(_WEIERSTRASS_TERMS, dtype=z.dtype)[:, None, None]
    waves = 2 * 0.5**k * sin_pi(3**k * (0.005 * z)) ** 2
    return total(waves.reshape(_WEIERSTRASS_TERMS * len(z), -1))


def katsuura(z: Array) -> Array:
    n, scales = len(z), 2 ** np.arange(1, _KATSUURA_TERMS + 1, dtype=z.dtype)[:, None]
    y = scales * (0.05 * z).ravel()
    teeth = total(jnp.abs(y - jnp.floor(y + 0.5)) / scales).reshape(z.shape)
    return 10 / n**2 * (jnp.prod(1 + _index(z) * teeth, axis=0) ** (10 / n**1.2) - 1)


def happy_cat(z: Array) -> Array:
    y = 0.05 * z
    off_sphere = total(y * (y - 2))  # |y - 1|² - n.
    return root(root(jnp.abs(off_sphere))) + total(y**2) / (2 * len(z))


def hgbat(z: Array) -> Array:
    y = 0.05 * z
    # |y - 1|⁴ - (Σ (y - 1))², as the product of a sum and a difference.
    squares, plain = total(y**2), total(y)
    product = (squares - plain) * (squares - 3 * plain + 2 * len(z))
    return root(jnp.abs(product)) + squares / (2 * len(z))


def schaffer_f6(z: Array) -> Array:
    square = z**2 + _next(z) ** 2
    return total(0.5 + (sin(root(square)) ** 2 - 0.5) / (1 + 0.001 * square) ** 2)


def schaffer_f7(z: Array) -> Array:
    s = root(z[:-1] ** 2 + z[1:] ** 2)
    return (total(root(s) * (1 + sin(50 * power(s, 0.2)) ** 2)) / len(s)) ** 2
