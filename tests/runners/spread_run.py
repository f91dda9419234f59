"""A script for `test_devices.py`: `spread_run.py FOLDER DEVICES [ADDRESS COUNT RANK] [endless]`."""

import sys
from pathlib import Path

import jax

import esta_jax as ej

OPTIONS = {"solver": "esta", "trials": 7, "max_evals": 1000}


def solve(**options):
    problem = ej.problems.get("rosenbrock", 3)
    return ej.minimize(problem.fun, problem.lower, problem.upper, **OPTIONS | options)


if __name__ == "__main__":
    folder, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        address, count, rank = cluster[0], int(cluster[1]), int(cluster[2])
        jax.distributed.initialize(address, count, rank, heartbeat_timeout_seconds=20)
    where = {"devices": jax.devices(), "checkpoint": Path(folder, "run.npz")}
    if "endless" in cluster:
        solve(
            solver=ej.ESTA(tol=None), max_evals=1e12, callback=lambda _: print(flush=True), **where
        )
    solve(**where).save(Path(folder, f"result{jax.process_index()}.npz"))
    if cluster:
        study = {"trials": 7, "max_evals": 1000, "out": Path(folder, "study"), "progress": False}
        ej.studies.compare("esta", "rosenbrock", 3, devices=jax.devices(), **study)
