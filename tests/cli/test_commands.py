import json
import signal
import sys
import time

import jax
import pytest
from support import python

import jaxpso
from jaxpso._cli.main import main

FILE = """import jaxpso
print("chatter")
problem = jaxpso.Problem(
    lambda x: x["é"], {"é": 0}, 1, inequality=lambda x: {"[red]limit": 2 - x["é"]}
)
"""
QUICK = "--max-evals", "2e4", "--runs", "4"


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    jax.config.update("jax_enable_compilation_cache", False)
    yield lambda *words: (main(words), *capfd.readouterr())
    jax.config.update("jax_enable_x64", True)


def test_run_prints_one_json_object_and_writes_its_files(cli, tmp_path):
    status, out, err = cli(
        "run", "g06", "-a", "psoepc", *QUICK, "--json", "--out", "r.npz", "--plot"
    )
    report, saved = json.loads(out), jaxpso.load("r.npz")
    assert (status, err) == (0, "")
    assert report["fun"] == pytest.approx(-6961.81387558) == saved.best.fun
    assert report["x"] == pytest.approx([14.095, 0.8429608])
    assert (report["violation"], report["feasible"], report["evals"]) == (0, True, 20_000)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("encoding", ["utf-16", "latin-1"])
def test_a_file_in_another_encoding_is_refused_by_that_cause(cli, tmp_path, encoding):
    (tmp_path / "wide.py").write_text(FILE, encoding)
    status, _, err = cli("run", "wide.py")
    assert status and "save it as UTF-8" in err


def test_an_infeasible_file_is_reported_first_by_name(cli, tmp_path):
    (tmp_path / "my design.py").write_text(FILE, "utf-8-sig", newline="\r\n")
    status, out, err = cli("run", "my design.py", "-a", "pso", *QUICK)
    assert (status, err) == (0, "chatter\n")
    assert out.startswith("No feasible point was found")
    assert "[red]limit by 1\n" in out and "\né " in out


def test_what_is_not_finite_is_null(cli, tmp_path):
    (tmp_path / "p.py").write_text(FILE.replace('x["é"], {', 'x["é"] * float("nan"), {'), "utf-8")
    out = cli("run", "p.py", "-a", "pso", "--max-evals", "50", "--float32", "--json")[1]
    report = json.loads(out, parse_constant=pytest.fail)
    assert (report["fun"], report["violation"], report["feasible"]) == (None, None, False)


@pytest.mark.slow
def test_compare_writes_tables_and_pictures(cli, tmp_path):
    options = "-a", "psoepc", "-a", "pso", *QUICK, "--out", "results/", "--vector", "svg"
    status, out, _ = cli("compare", "g06", "g08", *options, "--reference", "pso")
    assert status == 0 and "Against pso (Wilcoxon signed-rank)" in out and "Friedman" in out
    assert "Against pso (" in (tmp_path / "results/paper.tex").read_text()
    assert {path.name for path in (tmp_path / "results").iterdir()} == {
        *(f"{a}.{b}" for a in ("table", "signs", "paper", "ranks") for b in ("md", "csv", "tex")),
        *(f"{a}.{b}" for a in ("g06", "g08") for b in ("png", "svg", "pso.npz", "psoepc.npz")),
        *("all-problems.png", "all-problems.svg", "checkpoints"),
    }


def test_list_names_every_algorithm_and_benchmark(cli):
    names = {line.split()[0] for line in cli("list")[1].splitlines() if line}
    assert names >= {"hybrid", "micro_pso", "deps", *jaxpso.suites.names()}


@pytest.mark.parametrize(
    ("words", "content", "message"),
    [
        ("rnu g07", "", "did you mean 'run'"),
        ("run g7", "", "did you mean 'g07'"),
        ("run g07 -a psoepk", "", "did you mean 'psoepc'"),
        ("run g07 --runs 0", "", "runs must be at least 1"),
        ("run g07 --runs many", "", "--runs"),
        ("run g07 -a pso --max-evals 10", "", "max_evals must be at least"),
        ("run g07 --out missing/r.npz", "", "missing/r.npz' cannot be written"),
        ("run g07 --plot picture.xyz", "", "--plot file type"),
        ("run p.py --out p.py", FILE.replace("print", "str"), "different files"),
        ("run missing.py", "", "missing.py: No such file"),
        ("run p.py", "x = 1", "must define `problem`"),
        ("run p.py", "x = (", "SyntaxError"),
        ("run p.py", "\n1 / 0", "p.py, line 2: ZeroDivisionError"),
        ("compare g07 -a pso --reference ipso", "", "--reference"),
        ("compare g07 --vector pdf", "", "--vector needs --out"),
        ("compare g07 --out p.py", "", "p.py' cannot be written"),
    ],
)
def test_bad_input_is_one_line_and_a_failure(cli, tmp_path, words, content, message):
    (tmp_path / "p.py").write_text(content, "utf-8")
    status, out, err = cli(*words.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_or_sigterm_ends_with_the_best_so_far(tmp_path, stop):
    words = [
        "run",
        "g06",
        "-a",
        "pso",
        "--runs",
        "4",
        "--max-evals",
        "1e12",
        "--json",
        "--checkpoint",
    ]
    with python(
        "-m", "jaxpso", *words, tmp_path / "c", wait=False, XDG_CACHE_HOME=str(tmp_path)
    ) as process:
        try:
            while not (tmp_path / "c").exists():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.05)
            time.sleep(1)
            process.send_signal(stop)
            out = process.communicate(timeout=120)[0]
        finally:
            process.kill()
    assert process.returncode == 130
    assert json.loads(out)["reason"] == "interrupted" and json.loads(out)["evals"] > 0


def test_a_problem_file_may_use_a_process_pool_and_a_target_may_be_negative(cli, tmp_path):
    (tmp_path / "pooled.py").write_text("""
import concurrent.futures, multiprocessing, jaxpso
def cost(x):
    return x - 7000
pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
problem = jaxpso.black_box(jaxpso.Problem(cost, 0, 1), executor=pool)
""")
    status, out, _ = cli("run", "pooled.py", "-a", "pso", "--target", "-6.9e3", "--json")
    assert (status, json.loads(out)["reason"]) == (0, "target")


def test_the_remedy_for_numpy_code_is_a_flag(cli, tmp_path):
    source = "import jaxpso, numpy\nproblem = jaxpso.Problem(lambda x: numpy.cos(x), 0, 6)"
    (tmp_path / "plain.py").write_text(source)
    status, _, err = cli("run", "plain.py", "-a", "pso")
    assert status == 2 and "add --black-box" in err and "black_box(" not in err
    status, out, _ = cli(
        "run", "plain.py", "-a", "pso", "--black-box", "--patience", "500", "--json"
    )
    assert (status, json.loads(out)["reason"]) == (0, "converged")
    assert json.loads(out)["fun"] == pytest.approx(-1)


def test_a_tpu_gets_float32_unless_told_otherwise(cli, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    for flags, precision in ((), "float32"), (("--float64",), "float64"):
        status, _, err = cli("run", "g06", "-a", "pso", *QUICK, "--out", "r.npz", *flags)
        assert (status, "float32" in err) == (0, not flags)
        assert jaxpso.load("r.npz").settings["precision"] == precision


def test_the_newer_suites_default_to_their_protocols_budgets(cli):
    status, out, _ = cli("run", "c01", "--variables", "10", "-a", "pso", "--json")
    assert (status, json.loads(out)["evals"]) == (0, 200_000) and "seeded" in out
    study = jaxpso.compare("pso", "rc20", runs=1)
    assert study.results["rc20"]["pso"].evals == 100_000


def test_a_problem_file_sees_no_arguments_and_cannot_move_the_output(cli, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    start = "import argparse, os\nargparse.ArgumentParser().parse_args()\nos.chdir('elsewhere')\n"
    (tmp_path / "wanders.py").write_text(start + FILE, "utf-8")
    assert cli("run", "wanders.py", "-a", "pso", *QUICK, "--out", "r.npz")[0] == 0
    assert (tmp_path / "r.npz").exists() and not list((tmp_path / "elsewhere").iterdir())


@pytest.mark.parametrize("command", ["run", "compare"])
@pytest.mark.parametrize("ending", ["sys.exit()", "sys.exit(0)", "sys.exit('no licence')"])
def test_a_problem_file_that_exits_is_an_error(cli, tmp_path, command, ending):
    (tmp_path / "quits.py").write_text(f"import sys\n{ending}\n")
    status, out, err = cli(command, "quits.py", "-a", "pso", *QUICK)
    assert (status, out) == (2, "") and "exit" in err


@pytest.mark.parametrize(
    ("objective", "reason", "cause"),
    [("x * float('nan')", "failed", "NaN"), ("-x", "unbounded", "no bound")],
)
def test_what_is_no_answer_has_a_status_of_its_own(cli, tmp_path, objective, reason, cause):
    source = f"import jaxpso\nproblem = jaxpso.Problem(lambda x: {objective}, 0, None)"
    (tmp_path / "p.py").write_text(source)
    status, out, err = cli("run", "p.py", "--max-evals", "5000", "--json", "--out", "r.npz")
    assert (status, json.loads(out)["reason"], jaxpso.load("r.npz").reason) == (3, reason, reason)
    assert cause in err
    assert cli("compare", "p.py", "-a", "hybrid", "--max-evals", "5000", "--runs", "1")[0] == 3


def test_it_writes_csv_where_asked_and_keeps_a_picture_of_the_users(cli, tmp_path):
    (tmp_path / "plot.png").write_text("mine")
    for _ in range(2):
        assert cli("run", "g06", "-a", "pso", *QUICK, "--out", "r.csv", "--plot")[0] == 0
    assert (tmp_path / "r.csv").read_text().startswith("run,fun,feasible,")
    assert (tmp_path / "plot.png").read_text() == "mine"
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["plot.2.png", "plot.png"]


def test_each_algorithm_of_a_comparison_may_have_its_own_budget(cli):
    words = "-a", "pso", "-a", "psoepc", "--max-evals", "pso=500,psoepc=1e3", "--runs", "4"
    _, out, _ = cli("compare", "g06", *words, "--json")
    assert [row["max evals"] for row in json.loads(out)["table"]] == [500, 1000]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no modes")
def test_a_cache_that_others_may_write_is_not_used(tmp_path):
    (cache := tmp_path / "jaxpso").mkdir()
    cache.chmod(0o777)
    words = "-m", "jaxpso", "run", "g06", "--max-evals", "500"
    done = python(*words, XDG_CACHE_HOME=str(tmp_path), JAX_ENABLE_COMPILATION_CACHE="true")
    assert done.returncode == 0 and not list(cache.iterdir())
