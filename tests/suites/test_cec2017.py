"""CEC 2017, against the organisers' program and closed forms, and the reading of its files."""

import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import computing_in

from jaxpso import suites
from jaxpso.suites import _cec2017
from jaxpso.suites._cec2017 import seeded
from jaxpso.suites._cec2017.formulas import DEFINITIONS

STORED = json.loads((Path(__file__).parents[1] / "data" / "cec2017-values.json").read_text())
NAMES = [f"c{number:02}" for number in range(1, 29)]
BOUNDS = {"c04": 10, "c05": 10, "c06": 20, "c07": 50, "c09": 10, "c19": 50, "c28": 50}
SHIFT = (np.arange(100) * 5 % 13 - 6) / 4


def matrix(n, k):
    i, j = np.indices((n, n))
    return np.eye(n) + ((k * i + 2 * j + i * j) % 7 - 3) / 64


def write(folder, sizes=(10,)):
    """The files that the organisers' program read to give the stored values."""
    for number in range(1, 29):
        np.savetxt(folder / f"shift_data_{number}.txt", [SHIFT])
    for n in sizes:
        for k, stem in enumerate(["M1_5", "M2_5", "M_2", *(f"M_{i}" for i in range(21, 29))]):
            np.savetxt(folder / f"{stem}_D{n}.txt", matrix(n, k))
    return folder


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return write(tmp_path_factory.mktemp("data"), (10, 30))


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path)


def values(problem, x):
    found = problem.evaluate(x)
    return {"f": found.objective, "g": found.inequality, "h": found.equality}


@pytest.mark.parametrize("n", [10, 30])
@pytest.mark.parametrize("name", NAMES)
def test_values_are_those_of_the_organisers_program(name, n, shared):
    problem = suites.get(name, variables=n, data=shared)
    x = np.array(STORED["offsets"][str(n)]) + SHIFT[:n]
    found = jax.jit(jax.vmap(lambda x: values(problem, x)))(x)
    for key, value in found.items():
        expected = STORED["values"][f"{name}/{n}"].get(key)
        if expected is None:
            assert value is None
        else:
            assert np.asarray(value) == pytest.approx(np.array(expected), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_float32_agrees_and_gradients_are_finite_even_at_the_shift(name, shared):
    problem = suites.get(name, variables=10, data=shared)

    def flat(x):
        found = jnp.hstack([v for v in values(problem, x).values() if v is not None])
        return jnp.sum(found), found

    with computing_in("float32"):
        x = jnp.asarray([SHIFT[:10] + STORED["offsets"]["10"][1], SHIFT[:10]])
        slopes, found = map(np.asarray, jax.jit(jax.vmap(jax.grad(flat, has_aux=True)))(x))
    expected = np.hstack([v[1] for v in STORED["values"][f"{name}/10"].values()])
    assert found.dtype == np.float32
    assert found[0] == pytest.approx(expected, rel=1e-3, abs=1e-3)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("n", [10, 30, 50, 100])
def test_names_bounds_budgets_and_optima(n):
    assert suites.names("cec2017") == tuple(NAMES)
    solved = {1, 2, 3, 4, 6, 8, 9, 10, 13, 15, 16, 22, 24, 25}
    for number, name in enumerate(NAMES, start=1):
        problem, best, title, budget = suites._benchmark(name, n)
        bound = BOUNDS.get(name, 100)
        assert problem.name == f"{name} ({n} variables, seeded)"
        assert np.array_equal([problem.lower, problem.upper], [[-bound] * n, [bound] * n])
        assert (best, budget, problem.equality_tol) == (None, 20000 * n, 1e-4)
        assert title
        assert (problem.optimum is not None) == (number in solved)


@pytest.mark.parametrize(
    ("name", "n", "z", "optimum"),
    [
        *((name, 10, 0, 0) for name in ["c01", "c02", "c03", "c04", "c06", "c16", "c25"]),
        ("c13", 100, 1, 0),
        ("c09", 100, 0, 0),
        *[
            (name, 10, t, t)
            for name, t in [
                ("c08", -0.01 / 55**0.5),
                ("c09", (1 - 1.02**0.5) / 2),
                ("c10", -0.01 / 385**0.5),
                ("c15", np.pi / 4 + np.arccos(1e-4 / 2**0.5)),
            ]
        ],
    ],
)
def test_optimum_is_attained_at_a_feasible_point(name, n, z, optimum, shared):
    problem = suites.get(name, variables=n, data=shared)
    f, g, h = jax.jit(lambda x: tuple(values(problem, x).values()))(SHIFT[:n] + z)
    assert [problem.optimum, float(f)] == pytest.approx([optimum] * 2, abs=1e-12)
    assert g is None or np.all(np.asarray(g) <= 0)
    assert h is None or np.all(np.abs(h) <= 1e-4 + 1e-12)


def test_there_is_no_optimum_if_the_shift_is_outside_the_bounds(folder):
    np.savetxt(folder / "shift_data_4.txt", np.full(10, 11))
    assert suites.get("c04", variables=10, data=folder).optimum is None


@pytest.mark.parametrize("n", [10, 100])
def test_seeded_matrices_stretch_as_the_organisers_do(n):
    shift, matrices = seeded.instance(5, n, DEFINITIONS[5].reach, DEFINITIONS[5].conditions)
    assert 2 < np.max(np.abs(shift)) < 5
    for found, condition in zip(matrices, (3, 5), strict=True):
        assert np.linalg.svd(found)[1][[0, -1]] == pytest.approx([condition, 1])


def test_seeded_instances_repeat_and_differ_between_problems():
    assert suites.get("c21").inequality == suites.get("c21").inequality
    assert suites.get("c01").objective != suites.get("c02").objective


def test_building_starts_no_backend(shared):
    code = (
        "import sys, jax._src.xla_bridge as bridge; from jaxpso import suites\n"
        "for c in suites.names('cec2017'): suites.get(c), suites.get(c, data=sys.argv[1])\n"
        "assert not bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", code, shared], check=True)


@pytest.mark.parametrize("variables", [0, 2, 20, 10.5, "30", True, None])
def test_other_sizes_are_refused(variables):
    with pytest.raises(ValueError, match="variables must be 10, 30, 50 or 100"):
        _cec2017.build("c01", variables, None)


def test_missing_folder_and_files_are_refused(folder):
    with pytest.raises(ValueError, match="nowhere' does not exist"):
        suites.get("c01", data=folder / "nowhere")
    with pytest.raises(ValueError, match=r"shift_data_1\.txt' is a file"):
        suites.get("c01", data=folder / "shift_data_1.txt")
    with pytest.raises(ValueError, match=r"M1_5_D50\.txt' is missing"):
        suites.get("c05", variables=50, data=folder)


ROW = b"1 " * 10 + b"\n"


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("shift_data_2.txt", b" \n", "is empty"),
        ("shift_data_2.txt", b"1 " * 9, "needs 10 numbers, but has 9"),
        ("shift_data_2.txt", b"shift\n" + ROW, "'shift' on line 1"),
        ("shift_data_2.txt", b"1,5 " * 10, "'1,5' on line 1"),
        ("shift_data_2.txt", b"1_5 " * 10, "'1_5' on line 1"),
        ("shift_data_2.txt", b"1e999 " * 10, "not a finite number"),
        ("shift_data_2.txt", ROW * 10, "one row or one column"),
        ("shift_data_2.txt", b"\x80\x81", "is not text"),
        ("shift_data_2.txt", ROW.decode().encode("utf-16"), "save it as UTF-8"),
        ("M_2_D10.txt", ROW * 9 + b"NaN " * 10, "'NaN' on line 10"),
        ("M_2_D10.txt", ROW * 9, "10 by 10 matrix, but has 9 rows"),
        ("M_2_D10.txt", ROW * 11, "10 by 10 matrix, but has 11 rows"),
        ("M_2_D10.txt", (b"1 " * 30 + b"\n") * 30, "line 1 has 30 numbers"),
    ],
)
def test_malformed_files_are_refused(file, content, cause, folder):
    (folder / file).write_bytes(content)
    with pytest.raises(ValueError, match=f"{re.escape(file)}.*{re.escape(cause)}"):
        suites.get("c02", variables=10, data=folder)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace(" ", "\t").strip().encode(),
        lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
        lambda text: text.encode("utf-8-sig"),
    ],
    ids=["crlf", "cr", "tabs", "blank lines", "utf-8 mark"],
)
def test_the_way_a_file_is_saved_makes_no_difference(save, folder):
    before = suites.get("c02", variables=10, data=folder)
    for path in folder / "shift_data_2.txt", folder / "M_2_D10.txt":
        path.write_bytes(save(path.read_text()))
    after = suites.get("c02", variables=10, data=str(folder))
    assert after.name == "c02 (10 variables)"
    assert after.inequality == before.inequality


def test_files_are_read_at_each_call_and_a_shift_may_be_a_column(folder):
    for shift in 0, 1:
        np.savetxt(folder / "shift_data_11.txt", np.full(10, shift))
        problem = suites.get("c11", variables=10, data=folder)
        assert problem.objective(np.zeros(10)) == -10 * shift
