import errno
import functools
import os
import shutil
import signal
import time

import chex
import jax
import numpy as np
import optax
import pytest
from support import DISC, ROOT, python, so_far

import jaxpso
from jaxpso._files import archive
from jaxpso._jobs import compiled_runner

STUDY = {"algorithm": jaxpso.psoepc(), "runs": 6, "max_evals": 20_000, "history": True}


def after(count, action=lambda: True):
    """A callback that acts on its `count`-th call."""
    calls = iter(range(count - 1))
    return lambda progress: next(calls, None) is None and action()


def stored(path):
    return archive.read(path, "checkpoint", "it")[0]


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize(
    ("reason", "stop"),
    [
        ("time_limit", lambda: {"time_limit": 0}),
        ("callback", lambda: {"callback": after(2)}),
        ("interrupted", lambda: {"callback": after(2, ctrl_c)}),
    ],
)
@pytest.mark.parametrize("name", ["psoepc", "hybrid"])
def test_a_stopped_batch_has_its_best_so_far_and_resumes_to_the_same_bits(
    name, reason, stop, tmp_path, monkeypatch
):
    study = STUDY | {"algorithm": getattr(jaxpso, name)()}
    begin = functools.partial(jaxpso.minimize, DISC, checkpoint=tmp_path / "c", **study, **stop())
    with monkeypatch.context() as patch:  # Otherwise a few segments might spend a whole budget.
        patch.setattr(compiled_runner, "SEGMENT_SECONDS", 0)
        early = so_far(begin) if reason == "interrupted" else begin()
    assert (early.reason == reason).all() and (early.evals < 20_000).all()
    assert early.best.feasible
    assert early.best.fun == pytest.approx(((early.best.x - DISC.args["point"]) ** 2).sum())
    seen = []
    resumed = jaxpso.minimize(
        DISC, checkpoint=tmp_path / "c", callback=lambda p: seen.append(p.evals), **study
    )
    assert seen[0] > early.evals.sum()
    chex.assert_trees_all_equal(resumed, jaxpso.minimize(DISC, **study), strict=True)
    chex.assert_trees_all_equal(
        resumed, jaxpso.minimize(DISC, checkpoint=tmp_path / "c", callback=pytest.fail, **study)
    )


def test_a_callback_sees_the_progress():
    seen = []
    result = jaxpso.minimize(
        DISC, callback=lambda p: seen.append((p.fraction, p.best.fun)), **STUDY
    )
    fractions = [fraction for fraction, _ in seen]
    assert 0 < fractions[0] < 1 and fractions == sorted(fractions)
    assert seen[-1] == (1, result.best.fun)


def test_kill_9_loses_nothing(tmp_path):
    path = tmp_path / "c.npz"
    program = f"""
import jax, jaxpso, support, time
jax.config.update("jax_enable_x64", True)
jaxpso._jobs.compiled_runner.SEGMENT_SECONDS = 0
jaxpso.minimize(support.DISC, jaxpso.psoepc(), runs=6, max_evals=20_000, history=True,
    checkpoint={str(path)!r}, callback=lambda progress: time.sleep(0.6))
"""
    with python("-c", program, wait=False) as process:
        while not (path.exists() and len(stored(path)["indices"])):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.02)
        process.kill()
    assert not stored(path)["records"]["status"].all()
    chex.assert_trees_all_equal(
        jaxpso.minimize(DISC, checkpoint=path, **STUDY), jaxpso.minimize(DISC, **STUDY)
    )
    assert os.listdir(tmp_path) == ["c.npz"]


@pytest.fixture
def saved(tmp_path):
    jaxpso.minimize(DISC, checkpoint=tmp_path / "c", time_limit=0, **STUDY)
    return tmp_path / "c"


@pytest.mark.parametrize(
    ("problem", "changes", "words"),
    [
        (DISC.replace(upper=3), {}, "differ: upper$"),
        (DISC.replace(args=DISC.args | {"radius": 1.5}), {}, "differ: args$"),
        (DISC.replace(objective=lambda x, args: x.sum()), {}, "values at a saved point"),
        (DISC.replace(inequality_tol=0.1), {}, "inequality_tol"),
        (DISC, {"seed": 4}, r"seed \(saved 0, now 4\)"),
        (DISC, {"max_evals": 500}, "max_evals"),
        (DISC, {"runs": 7}, "runs"),
        (DISC, {"x0": [0, 0]}, "x0"),
        (DISC, {"algorithm": jaxpso.pso()}, "algorithm.handler .saved EquivalentPenalty"),
        (
            DISC,
            {"algorithm": jaxpso.psoepc(mutation=jaxpso.swarm.Differential(0.3))},
            "mutation.rate",
        ),
    ],
)
def test_another_studys_checkpoint_is_refused_and_left_untouched(saved, problem, changes, words):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=words):
        jaxpso.minimize(problem, checkpoint=saved, **STUDY | changes)
    assert saved.read_bytes() == before


def test_schedules_are_told_apart_by_their_values(tmp_path):
    def run(end):
        algorithm = jaxpso.pso(inertia=optax.linear_schedule(0.9, end, 10))
        return jaxpso.minimize(DISC, algorithm, max_evals=500, checkpoint=tmp_path / "c")

    chex.assert_trees_all_equal(run(0.4), run(0.4), strict=True)
    with pytest.raises(ValueError, match="inertia"):
        run(0.5)


def test_a_damaged_or_foreign_file_is_refused_and_left_untouched(saved):
    cut = saved.read_bytes()[:-100]
    for content, words in (cut, "damaged"), (b"my notes", "damaged"):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match=f"checkpoint .* {words}"):
            jaxpso.minimize(DISC, checkpoint=saved, **STUDY)
        assert saved.read_bytes() == content
    with pytest.raises(ValueError, match="is a result, not a checkpoint"):
        jaxpso.minimize(
            DISC, checkpoint=shutil.copy(ROOT / "tests/data/result-1.npz", saved), **STUDY
        )


def test_a_path_that_cannot_be_written_is_reported_before_the_work(tmp_path):
    for path in tmp_path / "missing" / "c", tmp_path:
        with pytest.raises(ValueError, match="checkpoint"):
            jaxpso.minimize(DISC.replace(objective=pytest.fail), checkpoint=path)


def test_a_full_disk_leaves_the_last_good_file_and_the_work_goes_on(saved, monkeypatch):
    before = saved.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space left"):
        result = jaxpso.minimize(DISC, checkpoint=saved, **STUDY)
    assert (result.evals == 20_000).all()
    assert saved.read_bytes() == before and os.listdir(saved.parent) == ["c"]


def test_other_versions_go_on_with_a_warning(saved, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "9.9")
    with pytest.warns(UserWarning, match=r"versions.jax \(saved .*, now 9.9\)"):
        assert (jaxpso.minimize(DISC, checkpoint=saved, **STUDY).evals == 20_000).all()


def test_a_black_box_resumes_after_its_function_failed(tmp_path):
    calls = []

    def fragile(x, args):
        calls.append(x)
        if len(calls) == 280:
            raise OSError("the licence server is down")
        return DISC.objective(x, args)

    problem, options = jaxpso.black_box(DISC.replace(objective=fragile)), {"max_evals": 500}
    with pytest.raises(OSError, match="licence"):
        jaxpso.minimize(problem, jaxpso.pso(), checkpoint=tmp_path / "c", **options)
    resumed = jaxpso.minimize(problem, jaxpso.pso(), checkpoint=tmp_path / "c", **options)
    assert (
        len(calls) == 500 + 3
    )  # The call that raised, and the checks at the first and best points.
    chex.assert_trees_all_equal(
        resumed, jaxpso.minimize(problem, jaxpso.pso(), **options), strict=True
    )


def test_a_noisy_black_box_resumes_but_a_changed_one_does_not(tmp_path):
    noise = np.random.default_rng(0)

    def run(offset, **more):
        problem = DISC.replace(objective=lambda x, args: x.sum() + offset + 1e-4 * noise.normal())
        options = {"max_evals": 500, "checkpoint": tmp_path / "c"}
        return jaxpso.minimize(jaxpso.black_box(problem), jaxpso.pso(), **options, **more)

    assert run(0, callback=after(2)).evals == 100
    with pytest.raises(ValueError, match="values at a saved point"):
        run(1)
    assert run(0).evals == 500
