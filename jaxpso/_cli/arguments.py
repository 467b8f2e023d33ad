"""The command line's options."""

import argparse
from typing import Any, NoReturn

from jaxpso._core import checks
from jaxpso._core.version import __version__
from jaxpso._studies.fronts import TITLES
from jaxpso._studies.significance import TESTS

COMMANDS = "run", "compare", "list", "benchmark"


class _Parser(argparse.ArgumentParser):
    """Errors are one line. Abbreviations are off, since a later flag could make one ambiguous."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def parse_integer(text: str) -> int:
    """Return a whole number, as `200000`, `200_000` or `2e5`."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


def parse_budgets(text: str) -> int | dict[str, int]:
    """Return one budget, or one for each algorithm: `pso=1e4,ipso=5e4`."""
    if "=" not in text:
        return parse_integer(text)
    pairs = (each.split("=") for each in text.split(","))
    return {name.strip(): parse_integer(budget) for name, budget in pairs}


def parse(words: list[str]) -> argparse.Namespace:
    """Return the options, or a ValueError."""
    parser = _Parser(prog="jaxpso", description="Constrained optimisation by particle swarms.")
    parser.add_argument("--version", action="version", version=f"jaxpso {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    shared = _Parser(add_help=False)
    add = shared.add_argument
    add(
        "--patience",
        type=parse_integer,
        metavar="EVALS",
        help="stop a run after so many evaluations without improvement",
    )
    add("--seed", type=parse_integer, default=0, help="default: 0")
    precision = shared.add_mutually_exclusive_group().add_argument
    precision("--float32", action="store_true", help="compute in float32: the default on a TPU")
    precision("--float64", action="store_true", help="compute in float64: the default elsewhere")
    add("--black-box", action="store_true", help="call the functions from Python, untraced")
    add("--workers", type=parse_integer, help="how many calls run at once (implies --black-box)")
    add(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help="a call that takes longer fails (implies --black-box)",
    )
    add("--variables", type=parse_integer, help="for cec2017: 10, 30, 50 or 100 (default: 30)")
    add("--data", metavar="DIRECTORY", help="for cec2017: the organisers' files (default: seeded)")
    add(
        "--points",
        type=parse_integer,
        help="for several objectives: the size of a front (default: 100)",
    )
    add("--json", action="store_true", help="print one JSON object")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: only on a terminal")
    add("--distributed", action="store_true", help="join a job's processes, such as Slurm's")

    add = commands.add_parser("run", parents=[shared], help="solve one problem").add_argument
    add("problem", help="a benchmark's name, or a Python file that defines `problem`")
    add("-a", "--algorithm", default="hybrid", help="default: hybrid; see `jaxpso list`")
    add(
        "--max-evals",
        type=parse_integer,
        help="a run's budget (default: the suite's or algorithm's)",
    )
    add("--runs", type=parse_integer, help="how many independent runs (default: one)")
    add("--size", type=parse_integer, help="the number of particles")
    add("--target", type=float, help="stop a run at a feasible point this good")
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="stop after this long, with the best point so far",
    )
    add("--checkpoint", metavar="FILE", help="save as it goes; the same command resumes")
    add("--out", metavar="FILE", help="save the result, for jaxpso.load; or as CSV")
    add("--log", metavar="FILE", help="write every evaluation, as CSV")
    add("--plot", metavar="FILE", nargs="?", const=True, help="default FILE: plot.png")

    compare = commands.add_parser(
        "compare", parents=[shared], help="run several algorithms on several problems"
    )
    add = compare.add_argument
    add("problems", nargs="+", help="suites, benchmarks or Python files")
    add(
        "-a",
        "--algorithm",
        action="append",
        help="give it once for each (default: hybrid and the swarms, or for fronts all three)",
    )
    add(
        "--max-evals",
        type=parse_budgets,
        help="a run's budget, or one for each algorithm, as in pso=1e4,ipso=5e4 (default: the"
        " suite's, or the largest of the algorithms')",
    )
    add("--runs", type=parse_integer, default=25, help="default: 25")
    add("--reference", help="the algorithm that the others are tested against (default: the first)")
    add("--test", choices=TESTS, default="wilcoxon", help="default: wilcoxon")
    add(
        "--indicator",
        choices=TITLES,
        default="hypervolume",
        help="for fronts (default: hypervolume)",
    )
    add("--out", metavar="DIRECTORY", help="write results, tables and plots; resume from them")
    add(
        "--vector",
        choices=["pdf", "svg"],
        action="append",
        default=[],
        help="write the plots in this format too",
    )

    commands.add_parser("list", help="show the algorithms and the benchmarks")
    commands.add_parser("benchmark", help="check and time the package on this machine's device")
    if words and not words[0].startswith("-"):
        checks.known("command", words[0], COMMANDS)
    if "--target" in words[:-1]:
        # Joined, since argparse takes a number such as -6.9e3 for an option.
        place = words.index("--target")
        words = [*words[:place], f"--target={words[place + 1]}", *words[place + 2 :]]
    return parser.parse_args(words or ["--help"])
