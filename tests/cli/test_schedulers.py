"""The GPUs that JAX is told to use under a scheduler's variables. No connection is made."""

import argparse
import os
import re
from pathlib import Path

import jax
import pytest
from jax._src import distributed

from esta_jax.cli import solving

MANUAL = Path(__file__).parents[2] / "docs" / "long-runs.md"
SETTINGS = ("jax_cuda_visible_devices", "jax_rocm_visible_devices")


class Connecting(Exception):
    """JAX has chosen its devices, and is about to use the network."""


@pytest.fixture
def visible_gpus(monkeypatch):
    """What `join` leaves visible to a task on the last of `nodes` nodes."""

    def stop(*_, **__):
        raise Connecting

    def look(join, nodes, tasks_per_node, local_rank, **more):
        variables = {
            "SLURM_JOB_ID": 1,
            "SLURM_STEP_NODELIST": "127.0.0.1",
            "SLURM_STEP_NUM_NODES": nodes,
            "SLURM_NTASKS": nodes * tasks_per_node,
            "SLURM_PROCID": (nodes - 1) * tasks_per_node + local_rank,
            "SLURM_LOCALID": local_rank,
        }
        for name, value in (variables | more).items():
            monkeypatch.setenv(name, str(value))
        with pytest.raises(Connecting):
            join()
        return jax.config.read(SETTINGS[0])

    for name in [name for name in os.environ if name.startswith(("OMPI_", "JAX_LOCAL_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(distributed, "global_state", distributed.State())
    monkeypatch.setattr(distributed.xla_bridge, "backends_are_initialized", lambda: False)
    for part in ("service", "client"):
        monkeypatch.setattr(distributed._jax, f"get_distributed_runtime_{part}", stop)
    before = {name: jax.config.read(name) for name in SETTINGS}
    yield look
    for name, value in before.items():
        jax.config.update(name, value)


def command(cluster=""):
    return lambda: solving.start_jax(True, argparse.Namespace(cluster=cluster, all_devices=False))


@pytest.mark.quick
@pytest.mark.parametrize("cluster", ["", "127.0.0.1:1,2,1"])
def test_the_only_task_of_a_node_takes_all_its_gpus(cluster, visible_gpus):
    assert visible_gpus(command(cluster), 2, 1, 0) == "all"


def test_tasks_that_share_a_node_take_one_gpu_each(visible_gpus):
    assert visible_gpus(command(), 2, 4, 2) == "2"


def test_the_users_choice_of_gpus_stands(visible_gpus):
    assert visible_gpus(command(), 2, 1, 0, JAX_LOCAL_DEVICE_IDS="1,3") == "1,3"


@pytest.mark.parametrize(("neighbours", "expected"), [(1, "all"), (4, "0")])
def test_open_mpi_counts_before_slurm(neighbours, expected, visible_gpus):
    more = {"OMPI_COMM_WORLD_LOCAL_SIZE": neighbours}
    assert visible_gpus(command(), 2, 1, 0, **more) == expected


def test_the_manuals_job_uses_every_gpu_of_a_node(visible_gpus):
    header = " ".join(re.findall(r"^#SBATCH .*", MANUAL.read_text(encoding="utf-8"), re.M))
    asked = {name: int(count) for name, count in re.findall(r"--([a-z-]+)=(\d+)", header)}
    nodes, tasks = asked["nodes"], asked["ntasks-per-node"]
    used = [visible_gpus(jax.distributed.initialize, nodes, tasks, rank) for rank in range(tasks)]
    assert used == [str(gpu) for gpu in range(asked["gpus-per-node"])]
