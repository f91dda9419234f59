"""SciPy's arguments, read into ours."""

import functools
import numbers
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from esta_jax.inputs.constraint import Constraint
from esta_jax.inputs.functions import takes
from esta_jax.scipy.callbacks import Callback, Origin
from esta_jax.scipy.functions import ScipyFunction

# Each function's arguments after `args`, in their order.
_OF_EVOLUTION = (
    "strategy", "maxiter", "popsize", "tol", "mutation", "recombination", "rng", "callback", "disp",
    "polish", "init", "atol", "updating", "workers", "constraints", "x0",
)  # fmt: skip
_OF_ANNEALING = (
    "maxiter", "minimizer_kwargs", "initial_temp", "restart_temp_ratio", "visit", "accept",
    "maxfun", "rng", "no_local_search", "callback", "x0",
)  # fmt: skip
_BY_KEYWORD = ("integrality", "vectorized")
# No search comes near this many evaluations.
_ENDLESS = 2**62

P = ParamSpec("P")
R = TypeVar("R")


def _by_name(positional: tuple[Any, ...]) -> dict[str, Any]:
    """The arguments after `args`. Only `differential_evolution`'s begin with a strategy."""
    is_evolution = bool(positional) and (isinstance(positional[0], str) or callable(positional[0]))
    names = _OF_EVOLUTION if is_evolution else _OF_ANNEALING
    if len(positional) > len(names):
        raise TypeError(f"state_transition() takes at most {len(names) + 3} positional arguments")
    return dict(zip(names, positional, strict=False))


def _origin_of(names: Collection[str]) -> Origin | None:
    """The function that a call with these arguments was written for, if only one takes them."""
    is_evolution = not set(names).isdisjoint({*_OF_EVOLUTION, *_BY_KEYWORD} - set(_OF_ANNEALING))
    is_annealing = not set(names).isdisjoint(set(_OF_ANNEALING) - set(_OF_EVOLUTION))
    if is_evolution == is_annealing:
        return None
    return "differential_evolution" if is_evolution else "dual_annealing"


def in_any_form(solve: Callable[P, R]) -> Callable[P, R]:
    """Let it be called as either global optimizer is, or as a method of `scipy.optimize.minimize`.

    `solve` gets all arguments after `args` by name, and any callback as a `Callback`.
    """

    @functools.wraps(solve)
    def by_keywords(*positional: Any, **named: Any) -> R:
        if "hessp" in named:  # `minimize` always passes it, and no other caller has it.
            positional, named = _from_minimize(*positional, **named)
        named |= _by_name(positional[3:])
        if not isinstance(named.get("callback"), Callback | None):
            named["callback"] = Callback(named["callback"], _origin_of(named))
        first = positional[:3]
        return solve(*first, **named)

    return by_keywords


def _from_minimize(
    fun: Any, x0: Any, *, bounds: Any, jac: Any, hess: Any, hessp: Any, callback: Any, **named: Any
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments of a custom method, as those of `state_transition`. Hessians are of no use."""
    named["x0"] = x0
    named["callback"] = None if callback is None else Callback(callback, "minimize")
    if "maxfev" in named:
        named["maxfun"] = named.pop("maxfev")
    if callable(jac):
        named["minimizer_kwargs"] = {"jac": jac}
    return (fun, [(None, None)] * np.size(x0) if bounds is None else bounds), named


def warn_of_unused(tuning: dict[str, Any]) -> None:
    """One warning for all. A name that neither of SciPy's functions has is an error."""
    for name in tuning:
        if name not in _OF_EVOLUTION + _OF_ANNEALING:
            raise TypeError(f"state_transition() got an unexpected keyword argument {name!r}")
    if tuning:
        message = f"state_transition ignores {', '.join(tuning)}: it tunes and polishes by itself."
        warnings.warn(message, stacklevel=4)


def read_args(func: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """SciPy unpacks any sequence, and takes `None` for none. What `func` can take decides."""
    if isinstance(args, list | tuple):
        return tuple(args)
    if args is None:
        return () if takes(func, 1) else (None,)
    is_sequence = np.ndim(args) > 0 and not isinstance(args, str)
    return tuple(args) if is_sequence and takes(func, 1 + len(args)) else (args,)


def read_bounds(bounds: Any, x0: Any) -> tuple[Any, Any]:
    if isinstance(bounds, Bounds):
        lower, upper = np.asarray(bounds.lb, float), np.asarray(bounds.ub, float)
        return (lower, upper) if x0 is None or lower.size > 1 else (lower[0], upper[0])
    try:
        pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
        lower, upper = np.array(pairs, float).T
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must hold a (min, max) pair for each coordinate, or be a Bounds: {bounds!r}."
        ) from None
    return lower, upper


def read_start(x0: Any, lower: Any, upper: Any) -> np.ndarray | None:
    """`dual_annealing` and `minimize` take a start outside the bounds. It is moved onto them."""
    if x0 is None:
        return None
    x0 = np.atleast_1d(np.asarray(x0, float))
    return np.clip(x0, lower, upper) if np.shape(lower) in ((), x0.shape) else x0


def read_maxfun(maxfun: Any) -> Any:
    """SciPy only compares its count with it, so it may be any number."""
    if not isinstance(maxfun, numbers.Real) or np.isnan(float(maxfun)):
        return maxfun
    return None if float(maxfun) >= _ENDLESS else int(max(float(maxfun), 1))


def read_constraints(given: Any, vectorized: bool, box: Any) -> list[Constraint]:
    if given is None:
        return []
    is_many = isinstance(given, Iterable) and not isinstance(given, dict | str)
    return [_read_constraint(one, vectorized, box) for one in (given if is_many else [given])]


def read_integrality(integrality: Any) -> Any:
    return None if integrality is None else np.squeeze(np.asarray(integrality, bool))


def read_seed(rng: Any, seed: Any) -> int:
    if rng is not None and seed is not None:
        raise TypeError("rng and seed are two names for one argument. Give only one.")
    source = seed if rng is None else rng
    if isinstance(source, numbers.Integral) and 0 <= int(source) < 2**64:
        return int(source)
    if source is None or source is np.random or isinstance(source, np.random.RandomState):
        return int.from_bytes((source or np.random).bytes(8))
    return int.from_bytes(np.random.default_rng(source).bytes(8))


def _read_constraint(one: Any, vectorized: bool, box: Any) -> Constraint:
    if isinstance(one, dict) and str(one.get("type")).lower() in ("eq", "ineq") and "fun" in one:
        own = ScipyFunction(one["fun"], tuple(one.get("args", ())), vectorized, box, True, None)
        return Constraint(own, 0, 0 if one["type"].lower() == "eq" else np.inf)
    if isinstance(one, NonlinearConstraint):
        fun = one.fun
    elif isinstance(one, LinearConstraint):
        fun = (np.asarray(one.A) if isinstance(one.A, np.ndarray) else one.A).dot
    elif isinstance(one, Bounds):
        fun = np.asarray
    else:
        raise TypeError(
            "A constraint must be a LinearConstraint, NonlinearConstraint or Bounds, or a dict "
            f"with a type and a fun, not {one!r}."
        )
    return Constraint(ScipyFunction(fun, (), vectorized, box, True, shape=None), one.lb, one.ub)
