"""The benchmarks' command and harness. The suites themselves are too slow to run here."""

import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.__main__ import SUITES, main
from benchmarks.harness import cuda
from benchmarks.harness.cells import stored
from benchmarks.suites.accelerators import gpu

HLO = """\
%fused (p: f32[]) -> f32[] {
  ROOT %negated = f32[] negate(%p)
}
%test.1 (s: (f32[])) -> pred[] {
  ROOT %below = pred[] fusion(%s), kind=kLoop, calls=%fused
}
%turn.2 (s: (f32[])) -> (f32[]) {
  %x = f32[] get-tuple-element(%s), index=0
  %kept = f32[] copy(%x)
  ROOT %next = (f32[]) fusion(%kept), kind=kLoop, calls=%fused
}
ENTRY %main (x: f32[]) -> (f32[]) {
  %start = (f32[]) fusion(%x), kind=kLoop, calls=%fused
  ROOT %loop = (f32[]) while(%start), condition=%test.1, body=%turn.2
}
"""


@pytest.mark.parametrize(
    ("words", "expected"), [([], SUITES), (["check_comparators"], ["--budget"])]
)
def test_the_list_and_the_comparators_need_neither_jax_nor_a_peer(words, expected):
    command = [sys.executable, "-X", "importtime", "-m", "benchmarks", *words, "--help"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and all(word in done.stdout for word in expected)
    assert "argparse" in imported and not imported & {"jax", "cma", "minionpy", "pypop7"}


@pytest.mark.parametrize("name", SUITES)
def test_every_suite_loads_and_shows_its_command(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert f"usage: python -m benchmarks {name}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("paper_check --problems f1,F99", "'F99' is none of F1"),
        ("reliability nist", "need --folder"),
        ("fitting solver", "need --folder"),
        ("gpu cma-es simplex", "'simplex' is none of"),
        ("gpu", "pip install --no-deps"),
    ],
)
def test_a_suite_that_cannot_run_says_what_to_do(line, message, capsys, monkeypatch):
    monkeypatch.setattr("importlib.metadata.distributions", list)
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
    assert message in capsys.readouterr().err


def test_a_stored_cell_is_not_measured_again(tmp_path):
    path = tmp_path / "new" / "cell.json"
    assert stored(path, lambda: [1.5]) == stored(path, lambda: [2.5]) == [1.5]


def test_one_program_that_does_not_compile_fails_the_gpu_suite(capsys, monkeypatch):
    def compile_for(_device, _solver, constrained):
        if constrained:
            raise RuntimeError("no kernel")
        return HLO

    monkeypatch.setattr(cuda, "absent_t4", lambda: None)
    monkeypatch.setattr(gpu, "compile_for", compile_for)
    monkeypatch.setattr("jax.config.update", lambda *_: None)
    assert main(["gpu", "sta"]) == 1
    assert "2 of 4 programs" in capsys.readouterr().out


def test_launches_are_those_of_a_loops_test_and_body():
    assert cuda.launches_per_turn(HLO) == [3]
