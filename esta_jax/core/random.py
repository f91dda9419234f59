"""Random numbers cheap enough to fuse into the operator that uses them.

`jax.random` costs more than most objectives do. This is SplitMix (Steele, Lea and Flood, 2014) on
32-bit words: number `i` of a stream is `mix(seed + i * gamma)`, with the seed and the odd increment
both taken from the key. `mix` is the "lowbias32" finalizer of Wellons's hash prospector. Nothing
needs 64-bit integers, and nothing here is fit for cryptography.

Every function takes a typed JAX key or a raw `uint32` key. The keys returned are raw, so
`jax.random` accepts them too.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

# The flat vector that a stochastic objective takes ends in its key: so many integers of 24 bits.
SEEDS, LARGEST_SEED = 2, 2**24

Shape = tuple[int, ...]

_GOLDEN = np.uint32(0x9E3779B9)
_WORD_OFFSETS = np.array([0x243F6A88, 0xB7E15162], np.uint32)
_WORD_STRIDES = np.array([0x6A09E667, 0xBB67AE86], np.uint32)

# Least-squares fits at Chebyshev nodes, highest power first: log2(m) on [1, 2], and
# sqrt(2) erfinv(u) / u as a function of log2(1 - u^2) on [-23, 0].
_LOG2 = (-0.080014079, 0.63553593, -2.0994701, 4.0496954, -2.5056474)
_QUANTILE = (
    4.312139e-08, 3.581542e-06, 1.165842e-04, 1.7939602e-03, 9.1188269e-03, -0.22670297, 1.2533591
)  # fmt: skip


def words(key: Array) -> Array:
    """The key as two `uint32` words."""
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    key = jnp.asarray(key)
    return key if key.shape == (2,) else key[:2] ^ _mix(key[-2:])


def fold(key: Array, index: ArrayLike) -> Array:
    """A new key for each index."""
    return _mix(words(key) ^ _mix(jnp.asarray(index).astype(jnp.uint32) + _WORD_OFFSETS))


def nth(key: Array, index: Array) -> Array:
    """Key `index` of a sequence: cheaper than `fold`, for a `key` that is well mixed already."""
    return key + index.astype(jnp.uint32) * _WORD_STRIDES


def split(key: Array, count: int = 2) -> list[Array]:
    """`count` new keys. An affine map is enough, because `bits` mixes its key."""
    scaled = words(key) * _GOLDEN
    return [scaled + _WORD_OFFSETS * np.uint32(i + 1) for i in range(count)]


def as_seeds(keys: Array, dtype: DTypeLike) -> Array:
    """Raw keys as floats, which even float32 holds exactly."""
    return (keys >> 8).astype(dtype)


def bits(key: Array, shape: Shape = ()) -> Array:
    """Uniform `uint32` words."""
    first, second = words(key)
    seed = _mix(first + second * _GOLDEN + _WORD_OFFSETS[0])
    gamma = _mix(seed ^ second) | np.uint32(1)
    return _mix(seed + lax.iota(jnp.uint32, math.prod(shape)).reshape(shape) * gamma)


def uniform(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """U[0, 1), in steps of 2^-24 in float32 and 2^-31 in float64."""
    digits = 31 if jax.dtypes.canonicalize_dtype(dtype) == np.float64 else 24
    return (bits(key, shape) >> (32 - digits)).astype(jnp.int32).astype(dtype) * 2.0**-digits


def symmetric(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """U(-1, 1), never exactly 0."""
    return _odd_integers(key, shape, 24).astype(dtype) * 2.0**-24


def cube_directions(key: Array, rows: int, n: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """`rows` vectors, uniform in a cube around 0, and the inverse of each one's length.

    They are whole numbers where n allows: XLA vectorizes a sum of integers, but not one of floats.
    """
    digits = (31 - n.bit_length()) // 2
    exact = digits >= 10
    u = _odd_integers(key, (rows, n), digits if exact else 24)
    terms = u if exact else u.astype(dtype)
    squared = jnp.sum(terms * terms, axis=1, keepdims=True, dtype=terms.dtype)
    return u.astype(dtype), lax.rsqrt(squared.astype(dtype))


def normal(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """N(0, 1) by inversion, each quantile right to a relative 3e-4, out to 5.4 deviations.

    Two short polynomials replace `erfinv` and its logarithm, which cost four times as much.
    """
    u = symmetric(key, shape, jnp.float32)
    tail = lax.bitcast_convert_type((1 - u) * (1 + u), jnp.int32)
    exponent = ((tail >> 23) - 127).astype(jnp.float32)
    mantissa = lax.bitcast_convert_type((tail & 0x7FFFFF) | 0x3F800000, jnp.float32)
    return (u * _horner(_QUANTILE, exponent + _horner(_LOG2, mantissa))).astype(dtype)


def integers(key: Array, shape: Shape, stop: ArrayLike) -> Array:
    """Whole numbers from 0 to `stop - 1`. `stop` may be traced."""
    if isinstance(stop, int) and stop > 2**16:  # Too many for float32 to choose among evenly.
        return (bits(key, shape) % np.uint32(stop)).astype(jnp.int32)
    return (uniform(key, shape, jnp.float32) * jnp.asarray(stop, jnp.float32)).astype(jnp.int32)


def _odd_integers(key: Array, shape: Shape, digits: int) -> Array:
    """Odd integers, uniform between -2^digits and 2^digits: symmetric and never zero."""
    return (lax.bitcast_convert_type(bits(key, shape), jnp.int32) >> (31 - digits)) | 1


def _mix(word: Array) -> Array:
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total
