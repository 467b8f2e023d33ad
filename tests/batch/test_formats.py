"""Saved files of every format, on any machine, sound or damaged."""

import io
import json
import shutil

import chex
import numpy as np
import pytest
from format_3 import JOBS
from support import DISC, ROOT

import jaxpso
from jaxpso._jobs import chunks, compiled_runner

pytestmark = pytest.mark.filterwarnings("ignore:checkpoint .* goes on")
DATA = ROOT / "tests/data"
SWARM = {"algorithm": jaxpso.psoepc(size=8), "runs": 9, "max_evals": 400}
HYBRID = {"algorithm": jaxpso.hybrid(), "runs": 6, "max_evals": 20_000, "history": True}


def in_chunks_of(size, monkeypatch):
    monkeypatch.setattr(chunks, "choose_chunk_size", lambda *arguments: size)
    monkeypatch.setenv("JAXPSO_COMPILER", "xla")  # Fused code takes each run by itself.
    monkeypatch.setattr(chunks, "count_chunk_threads", lambda devices: 1)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(2, 9), (9, 2)])
@pytest.mark.parametrize("name", ["deps", "hybrid"])
def test_a_checkpoint_resumes_in_chunks_of_any_size(name, sizes, tmp_path, monkeypatch):
    study = SWARM | {"algorithm": getattr(jaxpso, name)(size=8), "checkpoint": tmp_path / "c"}
    in_chunks_of(sizes[0], monkeypatch)
    monkeypatch.setattr(compiled_runner, "SEGMENT_SECONDS", 0)
    early = jaxpso.minimize(DISC, callback=lambda progress: progress.evals > 150, **study)
    assert (early.reason == "callback").all()
    monkeypatch.undo()
    in_chunks_of(sizes[1], monkeypatch)
    with pytest.warns(UserWarning, match=rf"chunk_size \(saved {sizes[0]}, now {sizes[1]}\)"):
        resumed = jaxpso.minimize(DISC, **study)
    whole = jaxpso.minimize(DISC, **study | {"checkpoint": None})
    np.testing.assert_allclose(resumed.fun, whole.fun, rtol=1e-9)
    np.testing.assert_array_equal(resumed.first_feasible_evals, whole.first_feasible_evals)


def test_a_swarm_of_format_1_goes_on_as_if_never_stopped(tmp_path, monkeypatch):
    """The file has finished runs, runs under way and runs yet to start, in chunks of two."""
    in_chunks_of(9, monkeypatch)
    path = shutil.copy(DATA / "checkpoint-1-swarm.npz", tmp_path)
    with np.load(path) as file:
        saved_evals, saved_fun = file["ledgers.evals"], file["ledgers.values.objective"]
    assert {0, 400} < set(saved_evals.tolist())
    early = jaxpso.minimize(DISC, checkpoint=path, time_limit=0, **SWARM)
    assert (early.evals >= saved_evals).all()
    resumed = jaxpso.minimize(DISC, checkpoint=path, **SWARM)
    np.testing.assert_array_equal(resumed.fun[saved_evals == 400], saved_fun[saved_evals == 400])
    np.testing.assert_allclose(resumed.x, jaxpso.minimize(DISC, **SWARM).x, rtol=1e-9)


@pytest.mark.slow
def test_the_default_solver_of_format_1_keeps_its_record_and_its_particles(tmp_path):
    path = shutil.copy(DATA / "checkpoint-1.npz", tmp_path)
    with np.load(path) as file:
        old = {name.removeprefix("flying.0."): file[name] for name in file}

    def look(progress):
        with np.load(path) as file:
            for name in "position", "velocity", "personal_best":
                np.testing.assert_array_equal(
                    file[f"searches.explorers.swarm.swarm.{name}"], old[f"swarm.{name}"]
                )
        return True

    with pytest.warns(UserWarning, match="bits may differ.*parts start anew"):
        jaxpso.minimize(DISC, checkpoint=path, callback=look, **HYBRID)
    result = jaxpso.minimize(DISC, checkpoint=path, **HYBRID)
    np.testing.assert_allclose(result.fun, 16)
    assert (result.fun <= old["ledger.values.objective"]).all() and (result.evals > 19_900).all()
    past = old["ledger.history.evals"] < old["ledger.evals"][:, None]
    assert past.any() and (result.history.fun[past] == old["ledger.history.fun"][past]).all()


def test_a_swarm_of_format_2_goes_on_as_if_never_stopped(tmp_path):
    path = shutil.copy(DATA / "checkpoint-2-swarm.npz", tmp_path)
    with np.load(path) as file:
        saved_evals, saved_fun = file["records.evals"], file["records.values.objective"]
    assert set(saved_evals.tolist()) == {0, 80, 400}
    resumed = jaxpso.minimize(DISC, checkpoint=path, **SWARM)
    np.testing.assert_array_equal(resumed.fun[saved_evals == 400], saved_fun[saved_evals == 400])
    np.testing.assert_allclose(resumed.x, jaxpso.minimize(DISC, **SWARM).x, rtol=1e-9)


@pytest.mark.slow
def test_the_default_solver_of_format_2_goes_on_with_its_instances_and_its_history(tmp_path):
    """The file has a run under way, runs that have converged, and runs yet to start."""
    path = shutil.copy(DATA / "checkpoint-2.npz", tmp_path)
    with np.load(path) as file:
        old = {name.removeprefix("records."): file[name] for name in file}
    radii = {"point": None, "radius": np.array([1, 2])}
    study = {"runs": 3, "instances": radii, "max_evals": 5000, "patience": 4000, "history": True}
    result = jaxpso.minimize(DISC, jaxpso.hybrid(), checkpoint=path, **study)
    np.testing.assert_allclose(result.fun, [[16] * 3, [9] * 3])
    assert (result.evals.ravel() >= old["evals"]).all()
    past = old["history.evals"] < old["evals"][:, None]
    past &= old["history.evals"] > 0
    np.testing.assert_array_equal(result.history.fun.reshape(6, -1)[past], old["history.fun"][past])
    assert past.any()


@pytest.mark.slow
def test_a_black_box_of_format_2_goes_on_from_the_middle_of_a_descent(tmp_path):
    path, calls = shutil.copy(DATA / "checkpoint-2-black-box.npz", tmp_path), []

    def objective(x, args):
        calls.append(x)
        return DISC.objective(x, args)

    problem = jaxpso.black_box(DISC.replace(objective=objective))
    result = jaxpso.minimize(problem, jaxpso.hybrid(size=10), max_evals=200, checkpoint=path)
    assert result.fun == pytest.approx(16)
    # The file holds 17 evaluations. Up to two more calls recognise the problem.
    assert len(calls) <= result.evals - 17 + 2


def damaged(whole, random):
    """The bytes of a file, cut short or changed, or with a field missing or misshapen."""
    kind, place = random.integers(6), random.integers(len(whole))
    if kind == 0:
        return whole[:place]
    if kind == 1:
        return whole[:place] + bytes([whole[place] ^ random.integers(1, 256)]) + whole[place + 1 :]
    with np.load(io.BytesIO(whole)) as file:
        arrays = dict(file)
    header, name = json.loads(arrays.pop("header").item()), random.choice(list(arrays))
    if kind == 2:
        del arrays[name]
    elif kind == 3:
        array = arrays[name]
        arrays[name] = [array[None], np.atleast_1d(array)[1:], array.astype(str)][place % 3]
    elif kind == 4:
        del header["structure"]["dict"][place % len(header["structure"]["dict"])]
    else:
        owner = header["settings"] if header["kind"] == "checkpoint" and place % 2 else header
        del owner[random.choice(list(owner))]
    np.savez(page := io.BytesIO(), header=json.dumps(header), **arrays)
    return page.getvalue()


@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", ["result", "checkpoint"])
def test_a_damaged_file_is_read_correctly_or_refused_and_left_untouched(kind, version, tmp_path):
    path, random, refused = tmp_path / "file", np.random.default_rng(version), 0

    def read(**options):
        if kind == "result":
            return jaxpso.load(path)
        if version > 2:
            return JOBS["pso"](checkpoint=path, **options)
        return jaxpso.minimize(DISC, checkpoint=path, **SWARM, **options)

    name = "result-{}.npz" if kind == "result" else "checkpoint-{}-swarm.npz"
    if version > 2:
        name = "format-3/pso.64.result.npz" if kind == "result" else "format-3/pso.64.npz"
    shutil.copy(DATA / name.format(version), path)
    if version == 4:
        read().save(path) if kind == "result" else read(time_limit=0)
    whole = path.read_bytes()
    assert json.loads(np.load(io.BytesIO(whole))["header"].item())["format"] == version
    expected = read()
    for _ in range(150):
        path.write_bytes(content := damaged(whole, random))
        try:
            found = read()
        except ValueError as error:
            assert "damaged" in str(error) and str(path) in str(error) and "\n" not in str(error)
            assert path.read_bytes() == content
            refused += 1
        else:
            chex.assert_trees_all_equal(found, expected, strict=True)
    assert refused > 75
