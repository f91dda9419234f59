"""All that a function can read besides its arguments, as a value to compare with a later one.

It follows closures, defaults and the globals that the code names, through plain containers. What
an installed package holds is taken to be constant. Any other object could hide anything.
"""

import contextlib
import enum
import functools
import sys
import sysconfig
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.xla.computation import Identity, contents

# Beyond this many objects, a trace is the cheaper test.
_MOST_OBJECTS = 2000

_VALUES = (type(None), bool, int, float, complex, str, bytes, range, slice, types.EllipsisType)
_CONSTANTS = (enum.Enum, np.dtype, np.ufunc, jnp.ufunc, type(jax.jit(abs)), type(np.sum))
_WITH_RULES = (jax.custom_jvp, jax.custom_vjp, jax.custom_batching.custom_vmap)


class _OpaqueError(Exception):
    pass


def snapshot(values: Iterable[Any]) -> list[Any] | None:
    """What can be reached from `values`, or `None` if that cannot be known."""
    try:
        return _Walk().each(values)
    except (_OpaqueError, RecursionError):
        return None


class _Walk:
    def __init__(self) -> None:
        self._seen: set[Any] = set()
        self._count = 0

    def each(self, values: Iterable[Any], names: frozenset[str] = frozenset()) -> list[Any]:
        """`names` are the attributes that the code at hand may look up in a module."""
        return [self._one(value, names) for value in values]

    def _one(self, value: Any, names: frozenset[str]) -> Any:
        self._count += 1
        if self._count > _MOST_OBJECTS or isinstance(value, jax.core.Tracer):
            raise _OpaqueError
        if type(value) in _VALUES:  # NaN is unequal to itself, and -0.0 equal to 0.0.
            return (
                repr(value) if isinstance(value, float | complex | slice) else (type(value), value)
            )
        if (
            type(value) is np.ndarray or isinstance(value, np.generic)
        ) and not value.dtype.hasobject:
            return contents(value)
        if isinstance(value, (jax.Array, *_CONSTANTS)):
            return Identity(value)
        if type(value) in (tuple, list, set, frozenset):
            return type(value), self.each(value, names)
        if type(value) is dict:
            return dict, self.each(value.items(), names)
        if isinstance(value, types.FunctionType | types.ModuleType):
            is_new = (mark := (Identity(value), names)) not in self._seen
            self._seen.add(mark)
            read = self._function if callable(value) else self._module
            return Identity(value), is_new and read(value, names)
        return self._object(value, names)

    def _object(self, value: Any, names: frozenset[str]) -> Any:
        if isinstance(value, type) and _is_installed(sys.modules.get(value.__module__)):
            return Identity(value)
        if isinstance(value, types.BuiltinFunctionType):
            return value.__qualname__, self._one(value.__self__, names)
        if isinstance(value, types.MethodType):
            return self.each((value.__func__, value.__self__))
        if isinstance(value, functools.partial):
            return self.each((value.func, value.args, value.keywords))
        if isinstance(value, _WITH_RULES):
            return Identity(value), self.each(vars(value).values())
        if isinstance(value, jax.tree_util.PyTreeDef):
            kind, static = value.node_data() or (type(None), None)
            if _has_own_methods(kind):
                raise _OpaqueError
            return kind, self.each((None if static is kind else static, *value.children()))
        raise _OpaqueError

    def _function(self, function: Any, _names: frozenset[str]) -> Any:
        code = function.__code__
        is_installed = _is_installed_file(code.co_filename)
        if is_installed and "<locals>" not in code.co_qualname:
            return None
        try:
            held = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # A variable that is not yet assigned.
            raise _OpaqueError from None
        held += [function.__defaults__, function.__kwdefaults__, vars(function)]
        if is_installed:  # A decorator's context manager is of no account.
            return self.each(
                one for one in held if not isinstance(one, contextlib.ContextDecorator)
            )
        names = _names_in(code)
        held += _named(function.__globals__, names) + _named(sys.modules, names)
        return Identity(code), self.each(held, names)

    def _module(self, module: Any, names: frozenset[str]) -> Any:
        if _is_installed(module):
            return None
        if "__getattr__" in vars(module):
            raise _OpaqueError
        return self.each(_named(vars(module), names), names)


def _named(space: dict[str, Any], names: frozenset[str]) -> list[Any]:
    return [(name, space[name]) for name in sorted(names) if name in space]


def _names_in(code: types.CodeType) -> frozenset[str]:
    names = frozenset(code.co_names)
    if not names.isdisjoint(("globals", "eval", "exec", "getattr", "open", "environ", "getenv")):
        raise _OpaqueError
    return names.union(*(_names_in(c) for c in code.co_consts if isinstance(c, types.CodeType)))


def _has_own_methods(kind: type) -> bool:
    """Whether a pytree's class has code of the user's, beyond what a dataclass gets written."""
    return any(
        (name == "__call__" or not name.startswith("__"))
        and isinstance(member, types.FunctionType | property | staticmethod)
        and getattr(member, "__module__", None) != "collections"
        for base in kind.__mro__
        if not _is_installed(sys.modules.get(base.__module__))
        for name, member in vars(base).items()
    )


def _is_installed(module: Any) -> bool:
    if module is None:
        return False
    file = vars(module).get("__file__")
    return _is_installed_file(file) if file else module.__name__ in sys.builtin_module_names


@functools.lru_cache(maxsize=1024)
def _is_installed_file(file: str) -> bool:
    path, homes = Path(file), (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]))
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return in_packages or file.startswith("<frozen ") or any(map(path.is_relative_to, homes))
