import json
import re
import sys

import pytest

from jaxpso._cli.benchmark import command, known_answers, trial
from jaxpso._cli.main import main


def test_a_wrong_answer_and_a_failure_are_outcomes(capsys, monkeypatch):
    checks = {"off": lambda: 0.1, "broken": lambda: 1 / 0}
    monkeypatch.setattr(known_answers, "OF_A_SWARM", checks)
    jobs = [job for job in trial.list_jobs("cpu") if job.name.startswith(tuple(checks))]
    monkeypatch.setattr(trial, "list_jobs", lambda platform: jobs[:2])
    trial.main("cpu")
    lines = capsys.readouterr().out.replace(trial.MARK, "").splitlines()
    assert list(map(json.loads, lines)) == [
        ["WRONG (1e-01)", True],
        ["FAILED: ZeroDivisionError: division by zero", True],
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no signals")
@pytest.mark.parametrize(
    "ending, line, status",
    [("os.abort()", "CRASHED with status -6", 1), ("time.sleep(99)", "stopped after", 0)],
)
def test_a_crash_or_a_hang_is_a_line_of_the_report(
    ending, line, status, tmp_path, capsys, monkeypatch
):
    first = trial.MARK + json.dumps(["12.3 (0.4 s)", False])
    (tmp_path / "a_trial.py").write_text(f"import os, time; print({first!r}, flush=True); {ending}")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(trial, "__name__", "a_trial")
    monkeypatch.setattr(command, "MOST_SECONDS", 4)
    assert main(["benchmark"]) == status
    rows = [row for row in capsys.readouterr().out.splitlines() if row.startswith("| ")][2:]
    assert [rows[0].count("12.3"), rows[1].count(line), rows[2].count("not reached")] == [2] * 3


@pytest.mark.slow
def test_every_known_answer_is_right_and_the_rates_are_measured(capsys, monkeypatch):
    monkeypatch.setattr(command, "list_trials", lambda: [command.Trial("here", "cpu", "fused")])
    assert main(["benchmark"]) == 0
    report = capsys.readouterr().out
    assert report.count("right (") == 9 and "jaxlib" in report
    assert len(re.findall(r"runs, float\d\d \| [\d.,]+ \([\d.]+ s\)", report)) == 3
