"""Ahead-of-time compilation, to code as fast as this XLA allows."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from esta_jax.xla import callbacks, lapack, scheduler_fault
from esta_jax.xla.jaxprs import Function, edited, equations
from esta_jax.xla.placement import Placement, beside_python
from esta_jax.xla.settings import inherited, library_settings
from esta_jax.xla.threads import count_cores, in_background

Compiling = Callable[[], jax.stages.Compiled]

# On our many small kernels, XLA's older CPU emitters compile in two thirds of the time and run no
# slower. An option that this release of XLA lacks is left out.
_CPU_OPTIONS = (("xla_cpu_use_fusion_emitters", False),)
# One kernel can call no library, and multiplies matrices with LLVM's own tiles. LLVM's
# first level still vectorizes, and compiles a third faster than its highest.
_ONE_KERNEL_OPTIONS = (
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_cpu_multi_thread_eigen", False),
)

# A program that mostly runs once is not worth optimizing: that is two thirds of its compilation.
_RARE_OPTIONS = (("xla_backend_optimization_level", 0),)

# The mark is no promise of XLA's, and a fault there aborts: use it only where it has been tested.
_ONE_KERNEL_UNTIL = (0, 13)

# An objective that holds more numbers for a point gains more from XLA's libraries than it loses.
_ONE_KERNEL_FOOTPRINT = 8192

# The primitives that XLA can put inside one kernel. Anything else keeps the usual runtime.
_PLAIN_NAMES = """
abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
broadcast_in_dim cbrt ceil clamp closed_call clz concatenate cond convert_element_type copy cos cosh
cummax cummin cumprod cumsum custom_jvp_call custom_vjp_call custom_vmap_call div dot_general
dynamic_slice dynamic_update_slice empty empty2 eq eval_jaxpr exp exp2 expm1 floor gather ge gt
integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not optimization_barrier
or pad pow reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev
round rsqrt scan select_n shard_map shift_left shift_right_arithmetic shift_right_logical sign sin
sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while
xla_metadata_value xor
"""
_PLAIN = frozenset(_PLAIN_NAMES.split())


def guarded(fun: Function) -> Function:
    """`fun` under the library's settings. It cannot hang in LAPACK, and errors name a remedy."""
    safe = edited(fun, lambda equation: callbacks.explained(lapack.matrix_by_matrix(equation)))
    return library_settings()(safe)


def fits_one_kernel(jaxpr: Any, platform: str) -> bool:
    """Whether this program can be one kernel, and its matrix products stay fast there."""
    arguments = [variable.aval for variable in jaxpr.jaxpr.invars]
    return (
        platform == "cpu"
        and jax.__version_info__ < _ONE_KERNEL_UNTIL
        and all(a.size and not jnp.issubdtype(a.dtype, jax.dtypes.extended) for a in arguments)
        and all(map(_is_plain, equations(jaxpr)))
    )


def suits_one_kernel(jaxpr: Any, footprint: int, placement: Placement) -> bool:
    """Whether an objective that holds so many numbers for a point is best compiled as one."""
    is_small = footprint <= _ONE_KERNEL_FOOTPRINT and not placement.has_traffic
    return is_small and fits_one_kernel(jaxpr, placement.platform)


def as_kernel(fun: Function) -> Function:
    """`fun`, marked to become one native function.

    XLA's CPU runtime dispatches each small operation on its own, which takes as long as a cheap
    objective and several times as long as a step of a descent. It compiles its own tiny loops into
    one function instead, and the same mark asks that for ours. An array that the kernel changes is
    copied on its way in and out. The caller must use all its results.
    """

    @jax.jit
    @library_settings()
    def kernel(*args: Any) -> Any:
        # XLA aborts on a kernel with an unused argument, so one result seems to depend on them all.
        results, structure = jax.tree.flatten(fun(*args))
        place = int(np.argmin([result.size or np.inf for result in results]))
        # The other choice must differ even from a constant, or XLA would drop the test.
        other = (results[place] == 0).astype(results[place].dtype)
        results[place] = jnp.where(_always(args), results[place], other)
        return jax.tree.unflatten(structure, results)

    mark = {"xla_cpu_small_call": "true", "inlineable": "false"}
    return lambda *args: set_xla_metadata(kernel(*args), **mark)


def kept_apart(fun: Function) -> Function:
    """In a branch that is always taken. XLA would copy a whole array to read a row among writes."""

    def apart(*args: Any) -> Any:
        inner = jax.jit(fun)
        shapes = jax.eval_shape(inner, *args)
        return lax.cond(
            _always(args), inner, lambda *_: jax.tree.map(jnp.zeros_like, shapes), *args
        )

    return apart


def compile_either(
    with_kernel: Any, usual: Any, example: Sequence[Any], platform: str, is_rare: bool = False
) -> Compiling:
    """The jitted function that uses `as_kernel`, if there is one and XLA can; or else the usual.

    It traces on this thread, and returns what is left to do, which runs beside other programs'.
    """
    traced = with_kernel and platform == "cpu" and with_kernel.trace(*example)
    if not (traced and fits_one_kernel(traced.jaxpr, platform)):
        return functools.partial(compile_one, usual.lower(*example), platform, False, is_rare, True)
    lowered, inherit = traced.lower(), inherited()

    def compiled() -> jax.stages.Compiled:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return compile_one(lowered, platform, True, is_rare)
        return compile_one(inherit(usual.lower)(*example), platform)

    return compiled


def _always(args: Any) -> Any:
    """True, in a way that makes XLA read every argument."""
    return sum(leaf.ravel()[0] != 0 for leaf in jax.tree.leaves(args)) >= 0


def compile_one(
    lowered: jax.stages.Lowered,
    platform: str,
    is_one_kernel: bool = False,
    is_rare: bool = False,
    is_beside_others: bool = False,
) -> jax.stages.Compiled:
    """Compile with the options that suit the program and that this XLA knows."""
    options = _CPU_OPTIONS + _ONE_KERNEL_OPTIONS * is_one_kernel + _RARE_OPTIONS * is_rare
    if is_beside_others:  # XLA's own 32 parts take a quarter more work, and find no idle core.
        options += (("xla_cpu_parallel_codegen_split_count", max(count_cores() // 2, 1)),)
    known: Any = None
    if platform == "cpu":
        known = dict(filter(_is_known, options)) | scheduler_fault.options()
    if known and jax.config.values.get("jax_disable_most_optimizations"):
        known.pop("xla_backend_optimization_level", None)
    if threading.current_thread() is not threading.main_thread():
        return lowered.compile(known)
    return in_background(lowered.compile, known).result()


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    # With LLVM's options as all our programs have them: otherwise it waits for those to compile.
    options = dict([option]) | scheduler_fault.options()
    try:
        with beside_python():
            jax.jit(lambda x: x).lower(np.int32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _is_plain(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "device_put":  # JAX 0.7 puts each NumPy constant on no device in particular.
        return all(device is None for device in equation.params["devices"])
    return name in _PLAIN and (name != "dot_general" or _is_tiled(equation))


def _is_tiled(equation: Any) -> bool:
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    left, right = (operand.aval for operand in equation.invars)
    inner = max(1, math.prod(left.shape[axis] for axis in summed))
    short, long = sorted((left.size // inner, right.size // inner))
    tiles = not batched and (short == 1 or (min(short, inner) <= 32 and max(long, inner) <= 128))
    return tiles or equation.outvars[0].aval.size * inner <= 4096
