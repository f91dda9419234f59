"""Errors in compiled code. Only a callback to Python can raise one, as diffrax's checks do."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import jax

from esta_jax.xla.jaxprs import Function, equations

REMEDY = (
    "A global search tries points all over the box, so return NaN where there is no value, and it "
    "will go on. With diffrax, lineax or Optimistix, pass throw=False and return NaN unless the "
    "solution's result is successful. Or narrow the box."
)
# A program's first call raises the one, and its later calls the other.
RUNTIME_ERRORS = (jax.errors.JaxRuntimeError, ValueError)

_CALLBACKS = ("pure_callback", "io_callback", "debug_callback")
_QUOTE = re.compile(r"fun or a constraint raised (.*)\nA global search")


def can_raise(jaxpr: Any) -> bool:
    return any(equation.primitive.name in _CALLBACKS for equation in equations(jaxpr))


def explained(equation: Any) -> Any:
    """The equation, with the remedy added to whatever its callback raises.

    Inside the user's own `jit`, the text of that error is all that reaches them.
    """
    if equation.primitive.name not in _CALLBACKS:
        return equation
    callback = _Explaining(equation.params["callback"])
    return equation.replace(params=equation.params | {"callback": callback})


class ObjectiveError(jax.errors.JaxRuntimeError):
    """A callback failed in a compiled objective."""


def as_failure(error: BaseException) -> ObjectiveError | None:
    """The cause and the remedy without XLA's traceback, if a callback is why a program failed."""
    quoted = _QUOTE.findall(str(error))
    if not quoted:
        return None
    kept = "The best so far is this exception's result."
    failure = ObjectiveError(f"fun or a constraint raised {quoted[-1]}\n{REMEDY}\n{kept}")
    failure.__cause__ = error
    return failure


@contextlib.contextmanager
def explaining() -> Iterator[None]:
    """A block in which a callback's failure is an `ObjectiveError`."""
    try:
        yield
    except RUNTIME_ERRORS as error:
        if isinstance(error, ObjectiveError) or (failure := as_failure(error)) is None:
            raise
        raise failure from error


@dataclasses.dataclass(frozen=True)
class _Explaining:
    callback: Function

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        try:
            return self.callback(*args, **keywords)
        except Exception as error:
            first_line = str(error).strip().partition("\n")[0]
            cause = f"{type(error).__name__.lstrip('_')}: {first_line}"
            raise RuntimeError(f"fun or a constraint raised {cause}\n{REMEDY}") from error
