"""Batches, threads, calls between programs, the custom call, and other kinds of machine."""

import pickle

import guards
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_programs import random_program

from jaxpso._fused import launcher, machine, program
from jaxpso._fused.custom_call import call_from_xla, write_handler
from jaxpso._fused.linking import call_apart
from jaxpso._fused.machine import Processor
from jaxpso._fused.program import Launch, Program, compile_jaxpr, write_code
from jaxpso._fused.python_function import PythonFunction

VECTOR = (3,), np.dtype(float)
RANDOM = np.random.default_rng(0)
ROWS, COLUMNS, FIXED = RANDOM.normal(size=(5, 1, 3)), RANDOM.normal(size=(1, 7, 3)), np.ones(3)


def compiled(function, count, shared=0):
    return Program(compile_jaxpr(jax.make_jaxpr(function)(*[FIXED] * count), shared))


@pytest.fixture(scope="module")
def caller():
    like = jax.ShapeDtypeStruct(*VECTOR)
    return compiled(lambda x: call_apart("f", like, x + 1) * call_apart("f", like, x), 1)


@pytest.mark.parametrize("threads", [1, 2, 50])
def test_a_batch_broadcasts_as_in_numpy_on_any_number_of_threads(threads):
    arrays = ROWS, COLUMNS, FIXED
    code = compiled(lambda a, b, c: (a - b + c, a.max()), 3)
    launch = Launch(code, (5, 7), list(map(np.shape, arrays)), threads=threads)
    for found in launch(arrays), jax.jit(lambda *a: call_from_xla(launch, a))(*arrays):
        np.testing.assert_array_equal(found[0], ROWS - COLUMNS + FIXED)
        np.testing.assert_array_equal(found[1], ROWS.max(axis=2) * np.ones(7))


def test_an_array_of_another_shape_is_refused():
    code = compiled(jnp.negative, 1)
    with pytest.raises(ValueError, match=r"shape \(4, 3\)"):
        Launch(code, (5,), [(4, 3)])
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        Launch(code, (), [(3,)])([np.ones(2)])


def test_a_link_is_answered_by_a_program_or_by_python_with_each_members_shared_arrays(caller):
    native = compiled(lambda scale, x: jnp.sort(scale * x), 2, shared=1)
    python = PythonFunction(lambda own, x: [np.sort(own[0] * x)], [VECTOR], [VECTOR], {0: VECTOR})
    for callee in native, python:
        (found,) = Launch(caller, (5, 7), [ROWS.shape, COLUMNS.shape], [callee], [VECTOR])(
            [ROWS, COLUMNS]
        )
        np.testing.assert_allclose(found, np.sort(COLUMNS * (ROWS + 1)) * np.sort(COLUMNS * ROWS))


def test_an_exception_in_python_ends_its_launch_and_no_other(caller):
    calls = []

    def fail_once(shared, x):
        calls.append(1)
        return [x / (len(calls) > 1)] if len(calls) > 1 else 1 / 0

    launch = Launch(caller, (), [(3,)], [PythonFunction(fail_once, [VECTOR], [VECTOR], {})])
    with pytest.raises(ZeroDivisionError):
        launch([FIXED])
    assert len(calls) == 1 and launch([FIXED])[0].tolist() == [2, 2, 2]


def test_code_can_be_stored_unless_it_holds_an_address_in_this_process():
    again = Program(pickle.loads(pickle.dumps(compiled(jnp.cumsum, 1).compiled)))
    assert Launch(again, (), [(3,)])([FIXED])[0].tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="pointers"):
        pickle.dumps(compiled(lambda x: jnp.linalg.eigvalsh(jnp.diag(x)), 1).compiled)


def test_the_guards_see_a_write_beside_a_buffer(monkeypatch):
    monkeypatch.setattr(program, "has_guards", True)
    whole = compiled(lambda x: jnp.cumsum(x)[::-1], 1).compiled
    shrunk = whole._replace(buffers=[(start, size - 1) for start, size in whole.buffers])
    assert program.Launch.make_outputs is guards.make_outputs
    with pytest.raises(AssertionError, match="beside a buffer"):
        Launch(Program(shrunk), (), [(3,)])([FIXED])


# Each has a sign of its vectors, and the register in which a function's first argument comes.
TARGETS = {
    "AVX2": (Processor("x86_64-unknown-linux-gnu", "haswell", "+avx,+avx2,+fma"), "%ymm", "%rdi"),
    "AVX-512": (
        Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f"),
        "%zmm",
        "%rdi",
    ),
    "Arm": (Processor("aarch64-unknown-linux-gnu", "", "+neon"), ".2d", "[x0"),
    "macOS": (Processor("arm64-apple-darwin", "apple-m1"), ".2d", "[x0"),
    "Windows": (Processor("x86_64-pc-windows-msvc", "haswell", "+avx,+avx2,+fma"), "%ymm", "%rcx"),
}


@pytest.mark.parametrize("name", TARGETS)
def test_it_emits_for_other_machines(name):
    target, vectors, first_argument = TARGETS[name]
    traced = jax.make_jaxpr(lambda x: jnp.exp(x) @ x)(np.ones((20, 20)))
    assembly = machine.make_assembly(write_code(traced, target).text, target)
    assert vectors in assembly and first_argument in assembly
    threads = "CreateThread" if name == "Windows" else "pthread_create"
    assert threads in machine.make_assembly(launcher.write_text(target), target)
    handler = write_handler(Launch(compiled(jnp.negative, 1), (), [(3,)]))
    assert "handle" in machine.make_assembly(handler, target)
    for seed in range(3):
        assert machine.make_assembly(write_code(random_program(seed)[0], target).text, target)
