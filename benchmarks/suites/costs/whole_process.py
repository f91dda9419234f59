"""The README's command, from start to exit, beside the same 30 trials in pycma."""

import argparse
import os
import subprocess
import sys
import tempfile

from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed

COMMAND = ["-m", "esta_jax", "run", "rosenbrock", "--dim", "30", "--trials", "30"]
PEER = ["-m", "benchmarks.peers.pycma_process"]


def process_seconds(arguments: list[str], cache: str) -> float:
    command = [sys.executable, *arguments]
    settings = {"ESTA_JAX_CACHE": cache}
    return timed(lambda: subprocess.run(command, env=os.environ | settings, check=True))[1]


def run(_options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as cache:
        times = {
            (solver, state): process_seconds([*COMMAND, "--solver", solver], f"{cache}/{solver}")
            for solver in ("auto", "esta")
            for state in ("empty", "filled")
        }
        peer = process_seconds(PEER, cache)
    print(f"pycma: {peer:.1f} s\n")
    table = Table({"solver": "<", "cache": "<6", "seconds": ".1f", "times as fast": ".1f"})
    for (solver, state), own in times.items():
        table.row(solver, state, own, peer / own)
