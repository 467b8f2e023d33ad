"""Checkpoints, journals and exceptions lose no paid call, and answer for no other problem."""

import dataclasses
import stat
import sys
import types

import numpy as np
import pandas
import pytest
from support import DISC, so_far

import jaxpso
from jaxpso import Evaluation, Problem, black_box, minimize
from jaxpso._files import larger_budget
from jaxpso.variables import Choice


def bowl(x, *args):
    return float(((x - 1) ** 2).sum())


def job(function=bowl, args=None, **options):
    problem = black_box(Problem(function, [-2, -2], 2, args=args))
    return minimize(problem, jaxpso.pso(size=10), **{"max_evals": 40} | options)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("paid", [0, 1, 15])
def test_an_exception_carries_the_result_and_every_paid_call(error, paid):
    values = []

    def fragile(x):
        if len(values) == paid:
            raise error
        values.append(bowl(x))
        return values[-1]

    result = so_far(job, fragile, error=error)
    assert (result.evals, result.reason) == (paid, "interrupted")
    assert result.log.to_pandas()["fun"].tolist() == values
    assert result.fun == min(values) if paid else not result.feasible


def test_ctrl_c_ends_a_study_which_keeps_the_pair_under_way():
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) == 131:
            raise KeyboardInterrupt
        return bowl(x)

    problems = dict.fromkeys("abc", black_box(Problem(simulate, [-2, -2], 2)))
    study = so_far(jaxpso.compare, "pso", problems, runs=1, max_evals=100)
    assert not study.complete and [row[0] for row in study.table().rows] == ["a"]
    assert study.results["b"]["pso"].evals == 30 and len(calls) == 131


def test_the_door_of_scipy_carries_its_result_too():
    def stop(intermediate_result):
        raise KeyboardInterrupt

    found = so_far(jaxpso.differential_evolution, bowl, [(-2, 2)] * 2, callback=stop, rng=0)
    assert not found.success and found.fun == bowl(found.x)


@dataclasses.dataclass(slots=True)
class Specification:
    limits: object


EDITS = {
    "a namespace": lambda n: types.SimpleNamespace(limit=float(n)),
    "slots": lambda n: Specification({"inner": Specification([n])}),
    "a set": lambda n: {"grades": {"a", f"b{n}"}},
    "a large integer": lambda n: 2**60 + n,
    "a column's name": lambda n: pandas.DataFrame({f"load {n}": [1.0]}),
}


@pytest.mark.parametrize("name", EDITS)
def test_a_checkpoint_notices_an_edit_to_any_data(name, tmp_path):
    first = job(args=EDITS[name](1), checkpoint=tmp_path / "c")
    assert job(args=EDITS[name](1), checkpoint=tmp_path / "c").fun == first.fun
    with pytest.raises(ValueError, match=r"another study.*args"):
        job(args=EDITS[name](2), checkpoint=tmp_path / "c")


def test_so_it_does_in_an_option_that_holds_text(tmp_path):
    def run(price):
        metals = Choice({"a": {"grade": "A", "price": 0.0}, "b": {"grade": "B", "price": price}})
        problem = black_box(Problem(lambda metal: len(metal["grade"]), variables=metals))
        return minimize(problem, jaxpso.pso(size=4), max_evals=8, checkpoint=tmp_path / "c")

    run(1.0)
    with pytest.raises(ValueError, match="among a choice's options"):
        run(2.0)


@pytest.mark.parametrize("is_finished", [True, False])
def test_so_it_does_at_the_best_point_of_a_black_box(is_finished, tmp_path):
    values = []

    def simulate(x):
        if len(values) == 9 and not is_finished:
            raise RuntimeError
        values.append(bowl(x))
        return values[-1]

    options = {"checkpoint": tmp_path / "c"}
    best = (
        job(simulate, **options)
        if is_finished
        else so_far(job, simulate, error=RuntimeError, **options)
    )
    assert best.fun != values[0]
    with pytest.raises(ValueError, match="values at the best point"):
        job(lambda x: bowl(x) + (x == best.x).all(), **options)


def test_one_live_job_has_a_checkpoint_at_a_time(tmp_path):
    def second_job(progress):
        with pytest.raises(ValueError, match="in use by another job"):
            job(checkpoint=tmp_path / "c")
        return True

    assert job(checkpoint=tmp_path / "c", callback=second_job).reason == "callback"
    assert job(checkpoint=tmp_path / "c").evals == 40


@pytest.mark.parametrize("content", [b"my own notes\n", b"\xff\xfe0\x001\x00"])
def test_a_file_that_is_no_journal_is_left_where_it_is(content, tmp_path):
    (tmp_path / "c.calls").write_bytes(content)
    with pytest.raises(ValueError, match="cannot be read as a journal"):
        job(checkpoint=tmp_path / "c")
    assert (tmp_path / "c.calls").read_bytes() == content


def test_a_journal_with_windows_line_ends_is_read(tmp_path):
    first, journal = job(checkpoint=tmp_path / "c", log=True), tmp_path / "c.calls"
    journal.write_bytes(journal.read_bytes().replace(b"\n", b"\r\n"))
    assert job(checkpoint=tmp_path / "c", log=True).log == first.log


def test_a_log_with_missing_rows_says_so_also_in_its_file(tmp_path):
    job(checkpoint=tmp_path / "c", log=True)
    journal = tmp_path / "c.calls"
    journal.write_bytes(journal.read_bytes()[: journal.stat().st_size // 2])
    with pytest.warns(UserWarning, match="log lacks some evaluations"):
        job(checkpoint=tmp_path / "c", log=True).save(tmp_path / "r.npz")
    assert "lacks some evaluations" in str(jaxpso.load(tmp_path / "r.npz").log)


@pytest.mark.filterwarnings("ignore:checkpoint .* goes on")
def test_a_larger_budget_keeps_best_points_that_had_no_room_for_their_searches(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(larger_budget, "_MOST_BYTES_OF_SEARCHES", 0)
    options = {"runs": 3, "checkpoint": tmp_path / "c"}
    first = minimize(DISC, jaxpso.pso(), max_evals=5000, **options)
    later = minimize(DISC, jaxpso.pso(), max_evals=5100, time_limit=0, **options)
    assert (later.fun <= first.fun).all() and (later.evals >= 5000).all()


@pytest.mark.skipif(sys.platform == "win32", reason="it has no modes")
@pytest.mark.filterwarnings("ignore:log lacks")
def test_a_rewritten_file_keeps_its_mode_and_a_journal_takes_its_checkpoints(tmp_path):
    job(checkpoint=tmp_path / "c").save(tmp_path / "r")
    (tmp_path / "c").chmod(0o600)
    (tmp_path / "r").chmod(0o640)
    job(checkpoint=tmp_path / "c", max_evals=80, log=True).save(tmp_path / "r")
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}
    assert modes == {"c": 0o600, "c.calls": 0o600, "r": 0o640}


def test_a_name_that_ends_in_csv_gets_csv(tmp_path):
    result = job(runs=3)
    result.save(tmp_path / "r.CSV")
    table = pandas.read_csv(tmp_path / "r.CSV", float_precision="round_trip")
    assert table["run"].tolist() == [0, 1, 2] and (table["fun"] == result.fun).all()
    np.testing.assert_array_equal(table[["x[0]", "x[1]"]], result.x)
    with pytest.raises(ValueError, match="is a table"):
        jaxpso.load(tmp_path / "r.CSV")
    with pytest.raises(ValueError, match="checkpoint cannot be CSV"):
        job(checkpoint=tmp_path / "c.csv")


def test_one_long_text_does_not_swell_the_log(tmp_path):
    texts = ["ok"] * 6 + ["\0é\udc80" + "E" * 20_000] + ["ok"] * 493
    following = iter(texts)
    options = {"max_evals": 500, "log": True, "checkpoint": tmp_path / "c"}
    job(lambda x: Evaluation(bowl(x), aux=next(following)), **options).save(tmp_path / "r")
    assert (tmp_path / "r").stat().st_size < 200_000
    log = jaxpso.load(tmp_path / "r").log
    assert [row[log.columns.index("aux")] for row in log.rows] == texts
