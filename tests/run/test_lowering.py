import functools
import re

import jax
import jax.export
import numpy as np
import pytest
from support import SWARMS, computing_in

import jaxpso
from jaxpso._engine.plan import Plan
from jaxpso._engine.run import find_shapes
from jaxpso._engine.segment import Chunk, advance_chunk
from jaxpso._jobs.setup import RunOptions, prepare_functions, read_setup

HOST = r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)"


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", [*SWARMS, "hybrid", "lshade", "cmaes"])
def test_the_batched_run_lowers_with_no_callback_and_no_64_bit_arithmetic(name, platform):
    with computing_in("float32"):
        problem, key = jaxpso.suites.get("g05"), jax.random.key(0)
        functions = prepare_functions(problem)
        setup = read_setup(problem, functions, getattr(jaxpso, name)(), RunOptions(history=True))
        task = setup.make_task(functions.constraints)
        plan = Plan.for_xla(task, functions, platform, 4)
        program = jax.jit(functools.partial(advance_chunk, task, functions, plan=plan))
        runs = jax.tree.map(lambda a: np.zeros((4, *a.shape), a.dtype), find_shapes(task))
        exported = jax.export.export(program, platforms=[platform])
        text = exported(key, 10.0, Chunk(np.arange(4, dtype=np.uint32), {}, runs)).mlir_module()
    assert "stablehlo.while" in text
    # An accelerator multiplies matrices in reduced precision unless it is told otherwise.
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general %" in line)
    assert ("dot_general %" in text) == (name in ("hybrid", "cmaes"))
    assert not re.search(HOST, text)
    # Attributes, such as a padding's widths, are always i64; values must not be.
    values = re.sub(r"dense<[^>]*> : tensor<[\dx]+xi64>|loc\(.*", "", text)
    # JAX 0.12 exports a cumsum as a loop that counts in i64. Its operands still show at the call.
    values = re.sub(r"(?ms)^  func\.func private @chlo\.scan\.impl.*?^  }", "", values)
    assert not re.search(r"tensor<[\dx]*(f64|i64|ui64)>", values)


@pytest.mark.slow
def test_solve_and_its_gradient_lower_for_both_accelerators():
    def least(upper, key):
        problem = jaxpso.suites.get("g06").replace(upper=upper)
        return jaxpso.solve(problem, key=key).fun

    batched = jax.jit(jax.vmap(jax.value_and_grad(least), in_axes=(None, 0)))
    keys = jax.random.split(jax.random.key(0), 3)
    exported = jax.export.export(batched, platforms=["cuda", "tpu"])(np.full(2, 100.0), keys)
    assert [value.shape for value in exported.out_avals] == [(3,), (3, 2)]
    assert not re.search(HOST, exported.mlir_module())
