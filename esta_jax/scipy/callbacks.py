"""SciPy's callbacks. Each of its functions has a form of its own, and ours stands in for all."""

import inspect
from collections.abc import Callable
from typing import Any, Literal

from scipy.optimize import OptimizeResult

from esta_jax.inputs.functions import takes

Origin = Literal["minimize", "differential_evolution", "dual_annealing"]

# How many arguments each function passes: x; x and convergence; x, its value and the context.
_COUNTS = {"minimize": 1, "differential_evolution": 2, "dual_annealing": 3}
# What programs for `dual_annealing` call the second and the third.
_VALUE_NAMES = {"f", "fx", "e", "energy", "fun", "fval", "f_val"}
_CONTEXT_NAMES = {"context", "ctx", "c"}


class Callback:
    """The user's function, called in the form that it was written for."""

    def __init__(self, function: Any, origin: Origin | None) -> None:
        """`origin` is the function that the call was written for, if its other arguments tell."""
        if not callable(function):
            raise TypeError(f"callback must be a function or None, not {function!r}.")
        self._function = function
        try:
            parameters = inspect.signature(function).parameters
        except ValueError:  # A built-in function.
            self._takes_result, self._counts = False, [1]
            return
        self._takes_result = set(parameters) == {"intermediate_result"}
        self._counts = _counts(function, list(parameters.values()), origin)

    def __call__(self, now: OptimizeResult) -> Any:
        if self._takes_result:
            return self._function(intermediate_result=now)
        forms = {1: (now.x,), 2: (now.x, now.convergence), 3: (now.x, now.fun, 1)}
        first, *others = self._counts
        self._counts = [first]
        try:
            return self._function(*forms[first])
        except (IndexError, TypeError, ValueError):  # As when `*args` holds too few.
            if not others:
                raise
            self._counts = others
            return self(now)


def _counts(
    function: Callable[..., Any], parameters: list[inspect.Parameter], origin: Origin | None
) -> list[int]:
    """The number of arguments to pass. There are two to try only where nothing tells."""
    possible = [count for count in (2, 3, 1) if takes(function, count)] or [2]
    if origin is not None and _COUNTS[origin] in possible:
        return [_COUNTS[origin]]
    if possible[:2] != [2, 3]:
        return possible[:1]
    named = [one for one in parameters if one.kind <= one.POSITIONAL_OR_KEYWORD]
    if len(named) > 1 and named[1].name.startswith("conv"):
        return [2]
    if len(named) < 3:
        return [3] if len(named) == 2 and named[1].name in _VALUE_NAMES else [2, 3]
    # A third parameter with a default may be the program's own, such as a list to append to.
    could_be_context = isinstance(named[2].default, int | None)
    is_named_so = named[1].name in _VALUE_NAMES or named[2].name in _CONTEXT_NAMES
    return [3] if could_be_context and is_named_so else [2]
