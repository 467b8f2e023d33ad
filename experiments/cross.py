"""The default solver beside random points and our other algorithms, on every kind of problem.

The kinds of variable are crossed with one objective or two, with noise and without, and with three
budgets. The other algorithms get half of the default's budget, and random points all of it.
"""

import argparse
import functools
import itertools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np

import jaxpso
from experiments.processes import side_by_side
from jaxpso import pareto
from jaxpso.variables import Choice, Integer, Log, Permutation, Real

RUNS, BUDGETS = 11, (60, 600, None)
# The noise is this share of the objective's spread over random points.
_NOISE = 0.05
_SAMPLE = 2000
_NUMBERS = np.random.default_rng(0).uniform(size=(2, 30, 30))


def _bowl(xp: Any, numbers: np.ndarray, shares: Any) -> Any:
    """A bowl with ripples, of some shares whose neighbours interact."""
    offsets = shares - numbers[0, : len(shares)]
    return ((offsets + 0.6 * xp.roll(offsets, 1)) ** 2 + 0.01 * (1 - xp.cos(25 * offsets))).sum()


def _mixed(xp: Any, numbers: np.ndarray, x: Any) -> Any:
    shares = xp.stack([x["count"] / 20, xp.log(x["rate"]) / 9, *x["sizes"]])
    option = xp.asarray(numbers[1:6, :5])[xp.asarray(x["option"]).astype(int)]
    return _bowl(xp, numbers, shares + 0.3 * option - 0.15) + 0.3 * option[0]


def _tour(xp: Any, numbers: np.ndarray, order: Any) -> Any:
    return xp.asarray(numbers + numbers.T)[order, xp.roll(order, 1)].sum()


# Each kind's variables, and a function of an array module, some fixed numbers and a point.
KINDS = {
    "reals": (Real(0, [1] * 6), _bowl),
    "integers": (Integer(0, [30] * 6), lambda xp, numbers, x: _bowl(xp, numbers, x / 30)),
    "binaries": (Integer(0, [1] * 24), lambda xp, numbers, x: x @ (numbers[:24, :24] - 0.5) @ x),
    "choices": (
        [Choice(range(5))] * 6,
        lambda xp, numbers, x: _tour(xp, numbers, xp.asarray(x).astype(int) + 5 * np.arange(6)),
    ),
    "an order": (Permutation(14), _tour),
    "mixed": (
        {
            "count": Integer(0, 20),
            "option": Choice(range(5)),
            "rate": Log(1, 8e3),
            "sizes": Real(0, [1] * 3),
        },
        _mixed,
    ),
}


class Cell(NamedTuple):
    """One problem and budget."""

    kind: str
    objectives: int
    is_noisy: bool
    is_black_box: bool
    budget: int | None

    def __str__(self) -> str:
        words = self.kind, "one objective" if self.objectives == 1 else "two objectives"
        flags = ["noisy"] * self.is_noisy + ["black box" if self.is_black_box else "traced"]
        return ", ".join([*words, *flags, f"{self.budget or 'default'} evaluations"])


def _compute(cell: Cell, xp: Any, x: Any) -> Any:
    function = KINDS[cell.kind][1]
    return xp.stack([function(xp, numbers, x) for numbers in _NUMBERS[: cell.objectives]])


@functools.cache
def _sample(kind: str, count: int, seed: int) -> np.ndarray:
    """Both objectives at so many random points, as rows."""
    cell = Cell(kind, 2, False, False, None)
    problem = jaxpso.Problem(lambda x: 0.0, variables=KINDS[kind][0])
    state = jaxpso.init(problem, jaxpso.pso(size=count), key=seed, max_evals=count)
    return np.asarray(jax.vmap(functools.partial(_compute, cell, jnp))(jaxpso.ask(state)))


def _pose(cell: Cell) -> jaxpso.Problem:
    """The cell's problem. Its noise is not declared. If it is traced, the point fixes that."""
    spreads = _sample(cell.kind, _SAMPLE, 0).std(axis=0)[: cell.objectives]
    deviations, luck = _NOISE * cell.is_noisy * spreads, np.random.default_rng(0)

    def objective(x: Any) -> Any:
        values = _compute(cell, np if cell.is_black_box else jnp, x)
        if cell.is_black_box:
            values = values + deviations * luck.normal(size=cell.objectives)
        elif cell.is_noisy:
            values += deviations * 2**0.5 * jnp.sin(1e7 * jax.lax.stop_gradient(values))
        return values[0] if cell.objectives == 1 else list(values)

    problem = jaxpso.Problem(objective, variables=KINDS[cell.kind][0])
    return jaxpso.black_box(problem) if cell.is_black_box else problem


def _judge(cell: Cell, rows: np.ndarray) -> float:
    """A run's loss from its true values: the first, or minus their hypervolume."""
    sample = _sample(cell.kind, _SAMPLE, 0)
    scaled = (rows - np.median(sample, axis=0)[: cell.objectives]) / sample.std(axis=0)[
        : cell.objectives
    ]
    return scaled.min() if cell.objectives == 1 else -moocore.hypervolume(scaled, ref=[1, 1])


def _run(cell: Cell, algorithm: Any, budget: int | None) -> tuple[float, int]:
    """An algorithm's median loss, and the evaluations of its median run."""
    minimize = jaxpso.minimize if cell.objectives == 1 else pareto.minimize
    with warnings.catch_warnings(action="ignore"):
        found = minimize(_pose(cell), algorithm, max_evals=budget, runs=RUNS, progress=False)
    compute = functools.partial(_compute, cell, jnp)
    points = jax.tree.map(jnp.asarray, found.x)
    if cell.objectives == 1:
        runs = list(np.asarray(jax.vmap(compute)(points))[:, None])
    else:
        every = np.asarray(jax.vmap(jax.vmap(compute))(points))
        runs = [rows[kept] for rows, kept in zip(every, found.kept, strict=True)]
    return float(np.median([_judge(cell, rows) for rows in runs])), int(np.median(found.evals))


def _draw_at_random(cell: Cell, budget: int) -> float:
    """The median loss of as many random points, of which the noise chooses the best."""
    losses, spreads = [], _sample(cell.kind, _SAMPLE, 0).std(axis=0)[: cell.objectives]
    for seed in range(RUNS):
        rows = _sample(cell.kind, min(budget, 10 * _SAMPLE), seed)[:, : cell.objectives]
        seen = rows + _NOISE * cell.is_noisy * spreads * np.random.default_rng(seed).normal(
            size=rows.shape
        )
        is_kept = moocore.is_nondominated(seen) if cell.objectives > 1 else [seen.argmin()]
        losses.append(_judge(cell, rows[is_kept]))
    return float(np.median(losses))


def _measure(cell: Cell) -> list[Any]:
    """The default's shortfalls, as shares of the better gain over a typical point."""
    ours, evals = _run(cell, None, cell.budget)
    half = (cell.budget or evals) // 2
    size = min(half // 3, 40) // 2 * 2
    others = {"mopso": pareto.mopso(size=size), "nsga2": pareto.nsga2(size=size)}
    if cell.objectives == 1:
        others = {"pso": jaxpso.pso(size=size), "deps": jaxpso.deps(size=size)}
        others |= {
            "cmaes": jaxpso.cmaes(),
            "lshade": jaxpso.lshade(size=size if cell.budget else None),
        }
    losses = {name: _run(cell, algorithm, half)[0] for name, algorithm in others.items()}
    best = min(losses, key=losses.__getitem__)
    rivals = _draw_at_random(cell, cell.budget or evals), losses[best]
    return [str(cell), *(round(100 * (ours - each) / -min(ours, each), 1) for each in rivals), best]


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the cells whose names have this text")
    parser.add_argument("--show", type=int, default=8, help="how many of the worst cells to print")
    options, flags = parser.parse_args(), (False, True)
    cells = [Cell(*each) for each in itertools.product(KINDS, (1, 2), flags, flags, BUDGETS)]
    # On the default budget a black box is searched as traced functions are, but far more slowly.
    cells = [
        cell
        for cell in cells
        if options.only in str(cell) and (cell.budget or not cell.is_black_box)
    ]
    rows = sorted(side_by_side(_measure, cells, each=4), key=lambda row: -max(row[1:3]))
    columns = ["cell", "behind random points, %", "behind the best other, %", "which is"]
    behind = sum(max(row[1:3]) > 0 for row in rows)
    title = f"The worst of {len(rows)} cells, in {behind} of which the default is behind"
    print(jaxpso.Table(columns, rows[: options.show], title).to_markdown())


if __name__ == "__main__":
    main()
