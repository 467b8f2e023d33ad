"""Reproduce a paper's table at its own budget, and test its conclusions."""

import argparse
import collections
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from experiments.machine import describe
from experiments.papers import PAPERS, Paper, Setup
from experiments.verdict import VERDICTS, published, verdict

# More than any of the papers made, so that one seed does not decide.
RUNS = 200


def final_leaders(setup: Setup, runs: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The objective and the summed violation at each run's last penalised leader."""
    problem, algorithm, max_evals = setup

    def one(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        key = jax.random.fold_in(jax.random.key(seed), index)
        state = jaxpso.init(problem, algorithm, key=key, max_evals=max_evals)
        state = jax.lax.while_loop(lambda state: ~state.done, jaxpso.step, state)
        objective, inequality, equality = problem.evaluate(state.leader)
        missed = 0 if equality is None else jnp.abs(equality).sum()
        return objective, jnp.maximum(inequality, 0).sum() + missed

    return jax.device_get(jax.jit(lambda: jax.lax.map(one, jnp.arange(runs)))())


def reproduce(
    name: str,
    variants: Sequence[str] = (),
    problems: Sequence[str] = (),
    quick: bool = False,
    seed: int = 0,
    runs: int = RUNS,
    reread: bool = False,
) -> list[jaxpso.Table]:
    """Ours beside the paper's, the count of verdicts, and the paper's claims."""
    paper, rows = PAPERS[name], []
    results: dict[str, dict[str, jaxpso.Result]] = collections.defaultdict(dict)
    table = published(name)
    if quick:
        variants, problems, runs = variants or [paper.best], problems or [paper.quick], 6
    for (variant, problem), theirs in table.items():
        if (variants and variant not in variants) or (problems and problem not in problems):
            continue
        setup = paper.setup(variant, problem)
        if reread:
            setup = setup._replace(algorithm=paper.reread(setup.algorithm))
        if paper.from_leader:
            values, violation = final_leaders(setup, runs, seed)
            ours, their_count = f"violation {violation.mean():.2g}", theirs.violation
        else:
            result = jaxpso.minimize(*setup[:2], max_evals=setup.max_evals, runs=runs, seed=seed)
            results[problem][variant] = result
            values = np.asarray(result.fun)[np.asarray(result.feasible)]
            ours, their_count = f"{len(values)}/{runs}", f"{theirs.feasible}/{theirs.runs}"
        figures = np.median, np.mean, functools.partial(np.std, ddof=1)
        median, mean, deviation = (float(f(values)) if len(values) > 1 else np.nan for f in figures)
        printed_deviation = "n/a" if np.isnan(deviation) else f"{deviation:.2e}"
        rows.append(
            [
                *(variant, problem, ours, their_count, median),
                *(mean, theirs.mean, printed_deviation, theirs.deviation),
                verdict(values, runs, theirs),
            ]
        )
    if not rows:
        raise SystemExit(f"{name} has no row for those variants and problems")
    columns = ["variant", "problem", "feasible", "paper", "median", "mean", "paper", "deviation"]
    comparison = jaxpso.Table([*columns, "paper", "verdict"], rows, f"{runs} runs: {describe()}")
    return [comparison, _tally(rows), _claims(paper, results)]


def _tally(rows: list[list]) -> jaxpso.Table:
    counts = collections.Counter((row[0], row[-1]) for row in rows)
    tally = [
        [
            variant,
            *(counts[variant, word] for word in VERDICTS),
            ", ".join(row[1] for row in rows if (row[0], row[-1]) == (variant, "worse")),
        ]
        for variant in dict.fromkeys(row[0] for row in rows)
    ]
    return jaxpso.Table(["variant", *VERDICTS, "worse on"], tally)


def _claims(paper: Paper, results: dict[str, dict[str, jaxpso.Result]]) -> jaxpso.Table:
    rows = []
    for words, better, worse in paper.claims:
        pairs = {
            problem: {variant: row[variant] for variant in (worse, better)}
            for problem, row in results.items()
            if better in row and worse in row
        }
        if pairs:
            wins, ties, losses = (row[1] for row in jaxpso.Study(pairs).signs(worse).rows[-3:])
            rows.append([words, wins, ties, losses, "holds" if wins > losses else "does not hold"])
    title = "The paper's conclusions: problems by Wilcoxon's signed-rank test at 5%"
    return jaxpso.Table(["claim", "for", "neither", "against", "outcome"], rows, title)


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=PAPERS)
    parser.add_argument("--variant", action="append", default=[], help="only this variant")
    parser.add_argument("--problem", action="append", default=[], help="only this problem")
    parser.add_argument("--quick", action="store_true", help="6 runs of one row")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=RUNS)
    parser.add_argument("--reread", action="store_true", help="the paper's other reading")
    options = parser.parse_args()
    if options.reread and not PAPERS[options.paper].reread:
        parser.error(f"--reread: {options.paper} has one reading only")
    jax.config.update("jax_enable_x64", True)
    chosen = options.paper, options.variant, options.problem, options.quick
    for table in reproduce(*chosen, options.seed, options.runs, options.reread):
        if table.rows:
            print(table.to_markdown())


if __name__ == "__main__":
    main()
