"""A way around a fault in the LLVM of JAX 0.10.2, the newest release for Python 3.11.

Its scheduler divides a long run of instructions after every 500, and may then make one of them wait
for itself (llvm-project, pull request 202743). Compiling never ends, and takes all memory. A small
matrix product inside one kernel is such a run. So our programs raise that count out of reach.

JAX passes no option on to LLVM, so this release is taught to. Other programs compile as they did.
"""

import functools
from typing import Any

import jax

_OPTION = "xla_backend_extra_options"
# The fields that lead from a `CompileOptionsProto` to that option.
_BUILD_OPTIONS, _DEBUG_OPTIONS, _EXTRA_OPTIONS = 3, 3, 500


@functools.cache
def options() -> dict[str, str]:
    """The compiler options that avoid the fault, if this JAX has it."""
    if jax.__version_info__ != (0, 10, 2):
        return {}
    from jax._src import compiler  # Private, but a past release cannot change.

    compiler.get_compile_options = functools.partial(
        _with_llvm_option, compiler.get_compile_options
    )
    return {_OPTION: "-dag-maps-huge-region=1000000000"}


def _with_llvm_option(usual: Any, *args: Any, **keywords: Any) -> Any:
    compile_options = usual(*args, **keywords)
    overrides = dict(compile_options.env_option_overrides)
    if _OPTION not in overrides:
        return compile_options
    name, value = overrides.pop(_OPTION).encode().split(b"=")
    compile_options.env_option_overrides = list(overrides.items())
    message = _field(1, name) + _field(2, value)
    for number in (_EXTRA_OPTIONS, _DEBUG_OPTIONS, _BUILD_OPTIONS):
        message = _field(number, message)
    # Two protocol buffers, one after the other, read as their merger.
    return compile_options.ParseFromString(compile_options.SerializeAsString() + message)


def _field(number: int, content: bytes) -> bytes:
    """A field of a protocol buffer: its tag and its length, each as a varint of two bytes."""
    tag, length = number << 3 | 2, len(content)
    return bytes([tag & 127 | 128, tag >> 7, length & 127 | 128, length >> 7]) + content
