"""Fused code computes what XLA does, on random programs.

`JAXPSO_TEST_PROGRAMS=20000` asks for more of them than usual: those take about an hour.
"""

import os

import jax
import pytest
from jax.extend.core import jaxpr_as_fun
from random_programs import assert_same, random_program

from jaxpso._core.layout import enable_x64
from jaxpso._fused import machine, program
from jaxpso._fused.program import Launch, Program, compile_jaxpr
from jaxpso._fused.rewrites import REWRITES
from jaxpso._fused.rules import RULES, calls
from jaxpso._jax.jaxprs import list_equations

PROGRAMS, IN_A_TEST = int(os.environ.get("JAXPSO_TEST_PROGRAMS", 120)), 20
OLDER_PROCESSORS = {"haswell": "+avx,+avx2,+fma", "nehalem": "+sse4.2"}
# These are tested in `test_primitives.py`, or exist only in some versions of JAX.
ELSEWHERE = {"stack", "unstack", "tile", "polynomial", "checkpoint", "remat2", "threefry2x32"}
ELSEWHERE |= {"add_any", "closed_call", "custom_vjp_call", "custom_vmap_call", "platform_index"}
ELSEWHERE |= {"device_put", "name", "random_clone", "random_wrap", "raw_bits", "fmuladd"}
ELSEWHERE |= {"empty", "empty2", *calls.RULES}


def assert_as_under_xla(seed, monkeypatch):
    with enable_x64(seed % 3 > 0):
        traced, inputs, exact = random_program(seed)
        expected = jax.jit(jaxpr_as_fun(traced))(*inputs)
        for has_guards in True, False:
            monkeypatch.setattr(program, "has_guards", has_guards)
            found = Launch(Program(compile_jaxpr(traced)), (), [a.shape for a in inputs])(inputs)
            try:
                assert_same(found, expected, exact, seed)
            except AssertionError:
                # XLA's own simplifications can be wrong, as for a slice of a slice that is out of
                # range. It makes none if it is given one operation at a time.
                assert_same(found, jaxpr_as_fun(traced)(*inputs), exact, seed)


@pytest.mark.parametrize("first", range(0, PROGRAMS, IN_A_TEST))
def test_random_programs_give_xlas_results(first, monkeypatch):
    for seed in range(first, first + IN_A_TEST):
        assert_as_under_xla(seed, monkeypatch)
    if PROGRAMS > 1000:
        jax.clear_caches()


@pytest.mark.parametrize("processor, features", OLDER_PROCESSORS.items())
def test_narrower_vectors_give_them_too(processor, features, monkeypatch):
    host = machine.describe_host()
    if not set(features.split(",")) <= set(host.features.split(",")):
        pytest.skip(f"this processor cannot run code for {processor}")
    monkeypatch.setattr(
        machine, "describe_host", lambda: machine.Processor(host.triple, processor, features)
    )
    for seed in range(PROGRAMS, PROGRAMS + IN_A_TEST):
        assert_as_under_xla(seed, monkeypatch)


@pytest.mark.slow
def test_they_hold_every_primitive_that_has_a_rule():
    missing = {*RULES, *REWRITES} - ELSEWHERE
    for seed in range(3000):
        missing -= {each.primitive.name for each in list_equations(*random_program(seed)[0].eqns)}
        if not missing:
            break
    assert not missing
