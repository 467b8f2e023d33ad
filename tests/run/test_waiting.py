"""What one run of the default solver compiles again, and what it keeps."""

import json

import jax.numpy as jnp
import pytest
from support import DISC, python

import jaxpso


@pytest.mark.slow
def test_an_edit_compiles_only_the_functions_and_another_budget_nothing(compilations):
    first = jaxpso.minimize(DISC, max_evals=3000)
    compilations.clear()
    # A run ends when its next request does not fit, and the largest is a generation of 50.
    assert 4000 - 50 < int(jaxpso.minimize(DISC, max_evals=4000).evals) <= 4000
    assert compilations == []

    edited = DISC.replace(objective=lambda x, args: jnp.hypot(*(x - args["point"])))
    assert jaxpso.minimize(edited, max_evals=3000).fun == pytest.approx(4)
    assert compilations == ["fused"] * 3  # A generation's values, one point's, and a Jacobian.
    assert jaxpso.minimize(DISC, max_evals=3000).x.tolist() == first.x.tolist()


@pytest.mark.slow
def test_a_stored_program_gives_the_same_bits_and_a_damaged_one_is_replaced(tmp_path):
    def report():
        words = "-m", "jaxpso", "run", "g06", "--max-evals", "300", "--json"
        finished = python(*words, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
        assert (finished.returncode, finished.stderr) == (0, "")
        return json.loads(finished.stdout)

    cold, stored = report(), list(tmp_path.glob("jaxpso-programs/*"))
    times = [path.stat().st_mtime_ns for path in stored]
    assert stored and report() == cold and times == [path.stat().st_mtime_ns for path in stored]
    for path in stored:
        path.write_bytes(path.read_bytes()[:-9])
    assert report() == cold  # Compiled and stored again,
    assert report() == cold  # and loaded.
