"""The commands. Each returns an `CommandOutcome`."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpso import suites
from jaxpso._black_box.functions import black_box
from jaxpso._cli import pictures, reports
from jaxpso._cli.problem_files import find_problem, is_file
from jaxpso._core import checks, files
from jaxpso._core.layout import Layout
from jaxpso._core.warn import warn
from jaxpso._engine.status import Status
from jaxpso._jax import cluster
from jaxpso._jobs.minimize import minimize
from jaxpso._jobs.pareto import mark_as_front
from jaxpso._problem.problem import Problem
from jaxpso._results.runs import Runs
from jaxpso._results.table import Table
from jaxpso._solvers import catalogue
from jaxpso._solvers.fronts import catalogue as fronts
from jaxpso._studies import compare as studies
from jaxpso._studies.folder import write_tables
from jaxpso._studies.study import Study
from jaxpso.suites import _mw


def _read_cec2017_options(options: argparse.Namespace) -> dict[str, Any]:
    return {"variables": options.variables, "data": options.data}


def _find(word: str, options: argparse.Namespace) -> Problem:
    return find_problem(word, options.directory, **_read_cec2017_options(options))


def _as_called(problem: Problem, options: argparse.Namespace) -> Problem:
    """Return the problem as a black box, if a flag says so.

    Flags override a file's own settings.
    """
    given = {"workers": options.workers, "timeout": options.timeout}
    given = {name: value for name, value in given.items() if value is not None}
    if not (given or options.black_box):
        return problem
    own = problem._calling._asdict() if problem._calling else {}
    return black_box(problem, **own | given)


def _check_algorithms(names: list[str]) -> None:
    """Refuse a misspelt name before a problem's file is run."""
    for name in names:
        if not fronts.is_for_fronts_only(name):
            catalogue.make_by_name(name)


def _check_paths_differ(options: argparse.Namespace) -> None:
    paths = [path for path in (options.out, options.plot, options.log, options.checkpoint) if path]
    if is_file(options.problem):
        paths.append(options.problem)
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise ValueError(
            "--out, --plot, --log, --checkpoint and the problem must be different files"
        )


class CommandOutcome(NamedTuple):
    """How a command has ended.

    Attributes:
        report: the text to print.
        error: Ctrl-C, or an exception that came when there was already something to report.
        no_answer: why what it has found is no answer; empty if it is one.
    """

    report: str
    error: BaseException | None = None
    no_answer: str = ""


def _explain_no_answer(result: Any) -> str:
    """Why a result is no answer, if it is none."""
    if np.any(result.status == Status.UNBOUNDED):
        return "the problem is unbounded: a variable with no bound ran off towards infinity"
    if np.all(result.status == Status.FAILED):
        return "the search has failed: every point gave NaN or an infinite objective"
    return ""


def _or_what_there_is(
    job: Callable[[], Any], is_worth_reporting: Callable[[Any], Any]
) -> tuple[Any, BaseException | None]:
    """Return a job's result.

    If an exception cuts it short, the result so far and that exception.
    """
    try:
        return job(), None
    except (Exception, KeyboardInterrupt) as error:
        so_far = getattr(error, "result", None)
        if not (isinstance(so_far, Runs | Study) and is_worth_reporting(so_far)):
            raise
        return so_far, error


def _is_cut_short(result: Any) -> bool:
    """Whether a search has made evaluations, and has not ended. One that has ended may be wrong."""
    return bool(np.any(result.evals) and np.any(result.status == Status.INTERRUPTED))


def run(options: argparse.Namespace) -> CommandOutcome:
    """Solve one problem."""
    size = {} if options.size is None else {"size": options.size}
    _check_algorithms([options.algorithm])
    _check_paths_differ(options)
    problem = _as_called(_find(options.problem, options), options)
    out = options.out and cluster.on_first(lambda: files.check_writable("--out", options.out))
    plot = options.plot and cluster.on_first(lambda: pictures.check_picture("--plot", options.plot))
    log = options.log and cluster.on_first(lambda: files.check_writable("--log", options.log))

    def solve(points: int | None) -> Any:
        own = problem if points is None else mark_as_front(problem, points)
        return minimize(
            own,
            studies.choose_algorithm(points, options.algorithm, **size),
            seed=options.seed,
            runs=options.runs,
            max_evals=studies.choose_problem_budget(own, options.max_evals),
            patience=options.patience,
            target=options.target,
            milestone=studies.choose_milestone(
                own, options.checkpoint and Path(options.checkpoint)
            ),
            history=bool(plot),
            progress=options.progress,
            checkpoint=options.checkpoint,
            time_limit=options.time_limit,
            log=bool(log),
            dtype=options.dtype,
        )

    result, error = _or_what_there_is(
        lambda: studies.make_for_either_kind(solve, options.points, [options.algorithm], [problem]),
        _is_cut_short,
    )
    if cluster.is_first():
        try:
            if out:
                result.save(out)
            if log and result.log:
                with files.replace_atomically(log) as file:
                    file.write(result.log.to_csv().encode())
            if plot:
                pictures.save(pictures.of_problem(problem, {options.algorithm: result}), plot)
        except Exception as unsaved:
            error = unsaved
    return CommandOutcome(
        reports.of_run(options, problem, result), error, _explain_no_answer(result)
    )


def compare(options: argparse.Namespace) -> CommandOutcome:
    """Run algorithms by problems by seeds."""
    _check_algorithms(options.algorithm or [])
    if options.vector and options.out is None:
        raise ValueError("--vector needs --out, the directory for the pictures")
    problem_files = set(filter(is_file, options.problems))
    problems = studies.read_problems(
        [_find(word, options) if word in problem_files else word for word in options.problems],
        **_read_cec2017_options(options),
    )
    problems = {name: _as_called(problem, options) for name, problem in problems.items()}
    for_minimize = {
        "seed": options.seed,
        "patience": options.patience,
        "progress": options.progress,
        "dtype": options.dtype,
        "history": options.out is not None,  # For the pictures.
    }

    def run_study(points: int | None) -> Study:
        usual = catalogue.PARTICLE_SWARMS if points is None else fronts.ALGORITHMS
        names = studies.read_algorithms(options.algorithm or list(usual))
        if options.reference:
            checks.known("--reference", options.reference, names)
        return studies.run_study(
            names,
            problems,
            points,
            runs=options.runs,
            max_evals=options.max_evals,
            success_tol=None,
            out=options.out,
            indicator=options.indicator,
            options=for_minimize,
        )

    named = [*(options.algorithm or []), options.reference]
    study, error = _or_what_there_is(
        lambda: studies.make_for_either_kind(run_study, options.points, named, problems.values()),
        lambda so_far: so_far.algorithms,
    )
    tables = study._tables(options.reference, options.test)
    report = reports.of_study(options, tables, study.complete)
    if options.out is not None and cluster.is_first():
        folder = files.as_path("--out", options.out)
        try:
            write_tables(tables, folder)
            if study.complete:
                pictures.write_study(folder, ["png", *options.vector], problems, study.results)
        except ImportError as missing:
            warn(f"no pictures were written: {missing}", result_at_stake=True)
        except Exception as unsaved:
            error = unsaved
    causes = (
        f"{problem} by {algorithm}: {cause}"
        for problem, row in study.results.items()
        for algorithm, result in row.items()
        if (cause := _explain_no_answer(result))
    )
    return CommandOutcome(report, error, next(causes, ""))


def list_all(options: argparse.Namespace) -> CommandOutcome:
    """Show the algorithms and the benchmarks."""
    algorithms: list[Any] = [
        [name, getattr(make(), "size", None), (make.__doc__ or "").partition("\n")[0]]
        for name, make in catalogue.ALGORITHMS.items()
    ]
    algorithms += [
        [name, make().size, f"For several objectives. {(make.__doc__ or '').splitlines()[0]}"]
        for name, make in fronts.ALGORITHMS.items()
        if fronts.is_for_fronts_only(name)
    ]
    problems: list[Any] = []
    for suite in suites._EVERY_SUITE:
        for name in suites.names(suite):
            # A true front takes a moment to compute, and is not shown.
            benchmark = (
                _mw.build(name, with_front=False) if suite == "mw" else suites._benchmark(name)
            )
            problem, _, title, budget = benchmark
            size = Layout.of(problem.lower).size
            problems.append([name, suite, size, problem.optimum, budget, title])
    tables = [
        Table(["algorithm", "size", "what it is"], algorithms),
        Table(["problem", "suite", "variables", "best known", "budget", "what it is"], problems),
    ]
    return CommandOutcome("\n\n".join(map(str, tables)))
