"""NIST's 27 certified nonlinear regressions, read from the `.dat` files of its reference sets."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.harness.arguments import UsageError

Model = Callable[[Array, Array], Array]


def _saturation(b: Array, x: Array) -> Array:
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _chwirut(b: Array, x: Array) -> Array:
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _three_cycles(b: Array, x: Array) -> Array:
    def cycle(period: Any, cosine: Array, sine: Array) -> Array:
        angle = 2 * np.pi * x / period
        return cosine * jnp.cos(angle) + sine * jnp.sin(angle)

    return b[0] + cycle(12, b[1], b[2]) + cycle(b[3], b[4], b[5]) + cycle(b[6], b[7], b[8])


def _two_peaks(b: Array, x: Array) -> Array:
    first, second = (b[i] * jnp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + first + second


def _cubic_ratio(b: Array, x: Array) -> Array:
    above = b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3
    return above / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def _three_decays(b: Array, x: Array) -> Array:
    return b[0] * jnp.exp(-b[1] * x) + b[2] * jnp.exp(-b[3] * x) + b[4] * jnp.exp(-b[5] * x)


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _three_cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _two_peaks,
    "Gauss2": _two_peaks,
    "Gauss3": _two_peaks,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": _three_decays,
    "Lanczos2": _three_decays,
    "Lanczos3": _three_decays,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - 1 / jnp.sqrt(1 + 2 * b[1] * x)),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * jnp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _cubic_ratio,
}


@dataclasses.dataclass(frozen=True)
class Regression:
    """One data set, solved by `minimize(r.fun, r.lower, r.upper, args=r.args)`."""

    name: str
    fun: Callable[..., Array]
    args: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray
    certified_x: np.ndarray
    certified_rss: float
    certified_errors: np.ndarray

    def solved(self, rss: Any) -> np.ndarray:
        """Whether each residual sum of squares reaches the certified one."""
        return np.asarray(rss) <= self.certified_rss * (1 + 1e-6) + 1e-20


def residual_sum_of_squares(b: Array, model: Model, x: Array, y: Array) -> Array:
    """The objective of every set."""
    return jnp.sum((model(b, x) - y) ** 2)


def load(folder: str | Path, name: str) -> Regression:
    """Read one set.

    Each parameter's box runs from 0 to ten times the largest magnitude among its two starts and its
    certified value, on the certified value's side of 0.
    """
    text = (Path(folder) / f"{name}.dat").read_text()
    starts_and_certified = re.findall(r"^ *b\d+ *= *(\S+) +(\S+) +(\S+) +(\S+) *$", text, re.M)
    parameters = np.array(starts_and_certified, float)
    [rss] = re.findall(r"^Residual Sum of Squares: *(\S+)", text, re.M)
    [(first, last)] = re.findall(r"Data +\(lines +(\d+) +to +(\d+)\)", text)
    y, *predictors = np.loadtxt(text.splitlines()[int(first) - 1 : int(last)], unpack=True)
    certified = parameters[:, 2]
    edge = np.copysign(10 * np.abs(parameters[:, :3]).max(axis=1), certified)
    return Regression(
        name,
        residual_sum_of_squares,
        (MODELS[name], np.squeeze(predictors), np.log(y) if name == "Nelson" else y),
        lower=np.minimum(edge, 0),
        upper=np.maximum(edge, 0),
        certified_x=certified,
        certified_rss=float(rss),
        certified_errors=parameters[:, 3],
    )


def load_all(folder: Path | None, names: Sequence[str] = tuple(MODELS)) -> list[Regression]:
    """Read the sets that a suite asks for, before it solves any."""
    if folder is None:
        raise UsageError("NIST's sets need --folder.")
    for name in names:
        if not (folder / f"{name}.dat").is_file():
            raise UsageError(f"{folder} has no {name}.dat.")
    return [load(folder, name) for name in names]
