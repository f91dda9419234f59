"""Reading and editing traced programs, to any depth."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import partial_eval

Function = Callable[..., Any]
# Returns an equation with the same operands and results, or the very same one.
Edit = Callable[[Any], Any]

# The primitives that only call their one program, on their own operands.
CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def opened(jaxpr: Any) -> Any:
    """The program without the values of its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def expanded(jaxpr: Any) -> Any:
    """With the operations that an opaque one stands for, as `custom_root` is from JAX 0.12 on.

    It gives the same values, but has lost those operations' own rules for derivatives.
    """
    lower = getattr(partial_eval, "lower_jaxpr2", None)
    return lower(jaxpr) if lower and jaxpr.is_high else jaxpr


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a traced program, nested ones too."""
    for equation in expanded(jaxpr).eqns:
        yield equation
        for inner in nested(equation):
            yield from equations(inner)


def nested(equation: Any) -> Iterator[Any]:
    """The programs that an equation holds."""
    for parameter in equation.params.values():
        yield from filter(is_jaxpr, parameter if isinstance(parameter, tuple) else (parameter,))


def carried_by(scan: Any) -> range:
    """The places of a scan's carries among its operands, between its constants and its rows.

    JAX has renamed their counts, so the shapes tell: only a row lacks an axis inside the body.
    """

    def count_whole(outer: list[Any], inner: list[Any]) -> int:
        pairs = zip(outer, inner, strict=True)
        return sum(getattr(a.aval, "ndim", 0) == getattr(b.aval, "ndim", 0) for a, b in pairs)

    body = opened(scan.params["jaxpr"])
    stop = count_whole(scan.invars, body.invars)
    return range(stop - count_whole(scan.outvars, body.outvars), stop)


def edited(fun: Function, edit: Edit) -> Function:
    """`fun`, with `edit` made to every equation that it traces to."""

    def run(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(fun, return_shape=True)(*args)
        editor, plain = _Editor(edit), expanded(traced)
        program = jaxpr_as_fun(editor.value(traced))
        if plain is not traced and editor.value(plain) is not plain:
            program = _with_derivative_of(program, jaxpr_as_fun(editor.value(plain)))
        return jax.tree.unflatten(jax.tree.structure(shapes), program(*jax.tree.leaves(args)))

    return run


def _with_derivative_of(original: Function, fun: Function) -> Function:
    joined = jax.custom_jvp(lambda *arrays: fun(*arrays))
    joined.defjvp(lambda arrays, tangents: jax.jvp(original, arrays, tangents))
    return joined


class _Editor:
    """What needs no edit stays the very same object, so JAX's caches still know it."""

    def __init__(self, edit: Edit) -> None:
        self._edit = edit
        self._done: dict[int, Any] = {}

    def value(self, value: Any) -> Any:
        if isinstance(value, tuple):
            items = [self.value(item) for item in value]
            if _are_same(items, value):
                return value
            return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
        if not is_jaxpr(value):
            return value
        if id(value) not in self._done:
            self._done[id(value)] = self._jaxpr(value)
        return self._done[id(value)]

    def _jaxpr(self, jaxpr: Any) -> Any:
        if opened(jaxpr) is not jaxpr:
            inner = self.value(jaxpr.jaxpr)
            return jaxpr if inner is jaxpr.jaxpr else jaxpr.replace(jaxpr=inner)
        new = [self._equation(equation) for equation in jaxpr.eqns]
        return jaxpr if _are_same(new, jaxpr.eqns) else jaxpr.replace(eqns=new)

    def _equation(self, equation: Any) -> Any:
        params = {name: self.value(value) for name, value in equation.params.items()}
        is_same = _are_same(params.values(), equation.params.values())
        return self._edit(equation if is_same else equation.replace(params=params))


def _are_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
