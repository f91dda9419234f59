"""What can be checked of a GPU or TPU without one: every solver lowers to a self-contained loop."""

import re

import jax
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.solvers import registry
from tests.landscapes import bowl


@pytest.mark.parametrize("name", registry.SOLVERS)
def test_it_lowers_with_no_callback_and_no_float64(name, float32, monkeypatch):
    # Plan the lanes as for an accelerator: all trials under one vmap.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    box = np.ones(20, np.float32)

    def run(key):
        return ej.minimize(lambda x: bowl(x), -box, box, solver=name, key=key, trials=7).fun

    exported = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(np.zeros(2, np.uint32))
    program = exported.mlir_module()
    assert "stablehlo.while" in program
    assert re.search(r"tensor<7x\d+x20xf32>", program)
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)", program)
    assert not re.search(r"[x<]f64>", program)
