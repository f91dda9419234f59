"""Where a run's programs and arrays live."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, Sharding
from jax.sharding import PartitionSpec as P

AXIS = "trials"
EVERYWHERE, ROWS, STACKS = P(), P(AXIS), P(None, AXIS)

_config: Any = jax.config
_NUMBER = operator.attrgetter("id")


def alone_on(device: Any) -> Sharding:
    """JAX 0.7 has only the class, and JAX 0.12 deprecates it."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


@dataclasses.dataclass(frozen=True)
class Placement:
    """One device; several that each take some trials; or several that share the user's arrays.

    Attributes:
        home: Where an array goes that all trials read. `None` inside the user's trace.
        mesh: The devices that the trials are spread over, if they are.
    """

    platform: str
    home: Sharding | None = None
    mesh: Mesh | None = None

    @classmethod
    def in_trace(cls) -> "Placement":
        """The user's `jit` decides later. Its default device is the best guess."""
        chosen = _chosen_device()
        return cls(chosen.platform if chosen else jax.default_backend())

    @classmethod
    def of(cls, devices: tuple[Any, ...] | None, arrays: list[Any]) -> "Placement":
        """On `devices`, or else where `jax.jit` would run with these arguments."""
        if devices:
            mesh = Mesh(np.array(devices), (AXIS,))
            return cls(devices[0].platform, NamedSharding(mesh, EVERYWHERE), mesh)
        tied = [a.sharding for a in arrays if isinstance(a, jax.Array) and a.committed]
        if not jax.sharding.get_abstract_mesh().empty:
            tied.insert(0, jax.device_put(0, EVERYWHERE).sharding)
        if not tied:
            device: Any = _chosen_device() or jax.local_devices()[0]
            return cls(cls.in_trace().platform, alone_on(device))
        widest = max(tied, key=lambda sharding: len(sharding.device_set))
        device = min(widest.device_set, key=_NUMBER)
        if isinstance(widest, NamedSharding):
            return cls(device.platform, NamedSharding(widest.mesh, EVERYWHERE))
        return cls(device.platform, alone_on(device))

    @classmethod
    def beside_python(cls) -> "Placement":
        """The CPU, for a solver that meets Python at every batch: a GPU would only add trips."""
        if not jax.sharding.get_abstract_mesh().empty:  # JAX allows no device outside that mesh.
            return cls.of(None, [])
        try:
            return cls("cpu", alone_on(jax.local_devices(backend="cpu")[0]))
        except RuntimeError:  # JAX_PLATFORMS leaves it out.
            return cls.of(None, [])

    @property
    def device(self) -> Any:
        """One of this process's devices that the run uses."""
        if self.home is None:
            return _chosen_device() or jax.local_devices()[0]
        return min(self.home.addressable_devices, key=_NUMBER)

    @property
    def is_one_device(self) -> bool:
        """Whether the run has one device and no mesh, not even the user's."""
        return not isinstance(self.home, NamedSharding | None)

    @property
    def shares(self) -> int:
        """Into how many parts a block of trials is divided."""
        return self.mesh.size if self.mesh else 1

    @property
    def has_traffic(self) -> bool:
        """Whether devices work on one trial together, and so wait for one another."""
        return self.mesh is None and self.home is not None and len(self.home.device_set) > 1

    def sharding(self, spec: P = EVERYWHERE) -> Any:
        return NamedSharding(self.mesh, spec) if self.mesh else self.home

    def put(self, tree: Any, spec: P = EVERYWHERE) -> Any:
        return jax.device_put(tree, self.sharding(spec))

    def admit(self, array: Any) -> Any:
        """One of the user's arrays, at home. One sharded over the devices in use stays so."""
        mesh = getattr(getattr(array, "sharding", None), "mesh", None)
        return array if self.has_traffic and mesh == self.sharding().mesh else self.put(array)

    def typed(self, tree: Any, spec: P = EVERYWHERE) -> Any:
        """The types that `put` would give, to compile for."""
        return jax.tree.map(lambda leaf: _type(leaf, self.sharding(spec)), tree)

    def spread(self, fun: Callable[..., Any], inward: Any, outward: Any, **options: Any) -> Any:
        """`jax.jit(fun)`, on each device for its own trials. `inward` and `outward` are specs."""
        if self.mesh is None:
            return jax.jit(fun, out_shardings=self.home, **options)
        mapped = jax.shard_map(
            fun, mesh=self.mesh, in_specs=inward, out_specs=outward, check_vma=False
        )
        return jax.jit(mapped, **options)


def types_of(tree: Any) -> Any:
    """The types of arrays that are in place already."""
    return jax.tree.map(lambda leaf: _type(leaf, leaf.sharding), tree)


def _type(leaf: Any, sharding: Sharding) -> jax.ShapeDtypeStruct:
    is_weak = getattr(leaf, "weak_type", False)
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding, weak_type=is_weak)


def _chosen_device() -> Any:
    chosen = _config.jax_default_device
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


@contextlib.contextmanager
def on_mesh_of(tree: Any) -> Iterator[None]:
    """A block whose new arrays have the mesh that these are sharded on, so that all can combine."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    try:
        with contextlib.ExitStack() as stack:
            if explicit and jax.sharding.get_abstract_mesh().empty:
                stack.enter_context(jax.sharding.use_abstract_mesh(explicit[0]))
            yield
    except Exception as error:
        if type(error).__name__ != "ShardingTypeError":  # JAX does not export it.
            raise
        raise ValueError(
            "Inside jit, the search cannot follow this sharding on explicit mesh axes. Leave the "
            "sharding to the compiler, with jax.make_mesh(..., axis_types=(jax.sharding.AxisType."
            "Auto,)), or give each device its own problems with jax.shard_map."
        ) from error


def beside_python() -> contextlib.AbstractContextManager[Any]:
    """A block whose operations leave a GPU alone. At its first, JAX reserves most of the memory."""
    return jax.default_device(Placement.beside_python().device)
