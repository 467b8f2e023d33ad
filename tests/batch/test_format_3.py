"""The files that release 0.3.0 wrote, for every kind of search and in both precisions."""

import shutil

import jax
import numpy as np
import pytest
from format_3 import JOBS, SWARMS
from support import ROOT

import jaxpso
from jaxpso._core.layout import enable_x64

pytestmark = pytest.mark.filterwarnings("ignore:checkpoint .* goes on")
DATA = ROOT / "tests/data/format-3"
QUICK = "pso", "black-box-swarm", "external-black-box"
EVERY_FILE = [
    pytest.param(name, bits, marks=[] if name in QUICK else pytest.mark.slow)
    for name in JOBS
    for bits in (32, 64)
]


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("name", JOBS)
def test_a_result_opens_whole_and_is_saved_again_unchanged(name, bits, tmp_path):
    path = DATA / f"{name}.{bits}.result.npz"
    result = jaxpso.load(path)
    with np.load(path) as file:
        for field in "evals", "status", "violation":
            np.testing.assert_array_equal(getattr(result, field), file[field], strict=True)
        logged = [file[each] for each in file if each.startswith("log.columns.")]
    assert result.violation.dtype == f"float{bits}"
    assert len(logged) == (len(result.log.columns) if result.log else 0)
    for place, column in enumerate(logged):
        np.testing.assert_array_equal([row[place] for row in result.log.rows], column)
    result.save(tmp_path / "again.npz")
    again = jaxpso.load(tmp_path / "again.npz")
    jax.tree.map(np.testing.assert_array_equal, again, result)
    assert (again.log, again.settings, str(again)) == (result.log, result.settings, str(result))


@pytest.mark.parametrize(("name", "bits"), EVERY_FILE)
def test_a_checkpoint_resumes_as_it_was_written(name, bits, tmp_path):
    for path in DATA.glob(f"{name}.{bits}.npz*"):
        shutil.copy(path, tmp_path)
    path, whole = tmp_path / f"{name}.{bits}.npz", jaxpso.load(DATA / f"{name}.{bits}.result.npz")
    with np.load(path) as file:
        saved_evals = file["records.evals"]
    assert 0 < saved_evals.sum() < whole.evals.sum()

    with enable_x64(False):
        resumed = JOBS[name](checkpoint=path)

    assert resumed.violation.dtype == f"float{bits}"
    assert (resumed.evals.ravel() >= saved_evals).all()
    if name == "hybrid":  # Whether its patience or its budget ends first depends on its path.
        assert resumed.reason in ("converged", "max_evals")
    else:
        np.testing.assert_array_equal(resumed.status, whole.status)
    if resumed.log:
        first, saved = (
            each.log.to_pandas().filter(regex="^(?!seconds)") for each in (resumed, whole)
        )
        assert first.iloc[0].to_dict() == pytest.approx(saved.iloc[0].to_dict(), nan_ok=True)
        # No row is missing. A Jacobian has none, but counts as several evaluations.
        assert set(np.diff(first["evals"])) == set(np.diff(saved["evals"]))
        assert resumed.evals - first["evals"].max() == whole.evals - saved["evals"].max()
    if name.startswith("front"):
        areas = [np.median(each.fun["mass"] * each.fun["cost"]) for each in (resumed, whole)]
        assert 1 - 1e-6 < areas[0] < 1.1 * areas[1]  # On the true front, each product is one.
        return
    np.testing.assert_allclose(jax.tree.leaves(resumed.equality_tol), 1e-4, rtol=1e-6)
    # Only a paper's algorithm must take the same path. Rounding may still part two in float32.
    if name in SWARMS and bits == 64:
        np.testing.assert_allclose(resumed.fun, whole.fun, rtol=1e-9)
    is_as_good = resumed.fun <= whole.fun + 0.1 * abs(whole.fun)
    assert (is_as_good | (resumed.violation < whole.violation)).all()
