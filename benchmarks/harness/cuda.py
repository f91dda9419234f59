"""XLA's CUDA compiler on a machine without a GPU, and what its programs launch."""

import importlib.metadata
import re
from typing import Any

from benchmarks.harness.arguments import UsageError

# A Tesla T4, in the fields of XLA's `GpuDeviceInfoProto`.
_T4 = {
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 1024,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 64 * 2**10,
    "shared_memory_per_core": 64 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 4 * 2**20,
    "device_memory_size": 15 * 10**9,
    "memory_bandwidth": 320 * 10**9,
}
_INSTALL = """\
XLA's CUDA compiler is missing. It takes 570 MB, so keep it in a folder of its own:

  pip install --no-deps --target ../cuda \\
    jax-cuda12-plugin=={version} jax-cuda12-pjrt=={version} nvidia-cuda-nvcc-cu12
  PYTHONPATH=../cuda JAX_PLATFORMS=cpu python -m benchmarks gpu"""

_HEADING = re.compile(r"(?:ENTRY )?%(\S+) \(")
_LAUNCH = re.compile(r" (?:fusion|custom-call|copy|sort)\(")
_LOOP_PART = re.compile(r"\b(?:condition|body)=%([\w.-]+)")


def absent_t4() -> Any:
    """A device to compile for. Nothing can run on it."""
    import jax
    from jax.experimental import topologies

    installed = [one.name or "" for one in importlib.metadata.distributions()]
    if not any(re.fullmatch(r"jax.cuda\d+.pjrt", name) for name in installed):
        raise UsageError(_INSTALL.format(version=importlib.metadata.version("jaxlib")))
    jax.devices()  # JAX registers its plugins when it first looks for devices.
    fields = " ".join(f"{name}: {value}" for name, value in _T4.items())
    target = f'platform_name: "CUDA" device_description_str: "T4" gpu_device_info {{ {fields} }}'
    topology = topologies.get_topology_desc("t4", "cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


def launches_per_turn(hlo: str) -> list[int]:
    """For each loop, the kernels of its test and its body, without inner loops and branches."""
    launches: dict[str, int] = {}
    loops, computation = [], ""
    for line in hlo.splitlines():
        if heading := _HEADING.match(line):
            computation = heading[1]
            launches[computation] = 0
        elif " while(" in line:
            loops.append(_LOOP_PART.findall(line))
        elif _LAUNCH.search(line):
            launches[computation] += 1
    return [sum(launches[part] for part in loop) for loop in loops]
