"""The default solver on fronts over permutations and binaries, which dynamic programming solves."""

import argparse
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax.numpy as jnp
import moocore
import numpy as np

import jaxpso
from experiments.processes import side_by_side
from jaxpso.variables import Integer, Permutation

RUNS = 11

# A problem, and its exact front.
Solved = tuple[jaxpso.Problem, np.ndarray]


def _recur(stages: int, first: Hashable, extend: Callable[[int, Any], Iterable[Any]]) -> np.ndarray:
    """The front of the paths through some stages. `extend` yields next states, and their costs."""
    labels = {first: np.zeros((1, 2))}
    for stage in range(stages):
        longer: dict[Hashable, list[np.ndarray]] = {}
        for state, costs in labels.items():
            for following, more in extend(stage, state):
                longer.setdefault(following, []).append(costs + more)
        labels = {
            state: moocore.filter_dominated(np.vstack(each)) for state, each in longer.items()
        }
    return moocore.filter_dominated(np.vstack(list(labels.values())))


def round_trip(towns: int = 12) -> Solved:
    """Two unrelated costs of the legs between towns."""
    places = np.random.default_rng(1).uniform(size=(2, towns, 2))
    legs = np.linalg.norm(places[:, :, None] - places[:, None], axis=-1)

    def extend(stage: int, state: tuple[int, int]) -> Iterable[Any]:
        visited, last = state
        for town in [k for k in range(towns) if not visited >> k & 1] or [0]:
            yield (visited | 1 << town, town), legs[:, last, town]

    def lengths(order: Any) -> Any:
        return list(jnp.asarray(legs)[:, order, jnp.roll(order, 1)].sum(axis=1))

    return jaxpso.Problem(lengths, variables=Permutation(towns)), _recur(towns, (1, 0), extend)


def _place_in_turn(count: int, costs: Callable[[int, int, int], Any]) -> np.ndarray:
    """The front of the orders in which an entry's costs depend on its place and those before it."""

    def extend(place: int, taken: int) -> Iterable[Any]:
        free = (entry for entry in range(count) if not taken >> entry & 1)
        return ((taken | 1 << entry, costs(place, taken, entry)) for entry in free)

    return _recur(count, 0, extend)


def assignment(people: int = 14) -> Solved:
    """The hours and the wages of one job for each person."""
    costs = np.random.default_rng(2).uniform(1, 20, (2, people, people))
    problem = jaxpso.Problem(
        lambda job: list(jnp.asarray(costs)[:, np.arange(people), job].sum(axis=1)),
        variables=Permutation(people),
    )
    return problem, _place_in_turn(people, lambda person, taken, job: costs[:, person, job])


def schedule(jobs: int = 14) -> Solved:
    """The weighted waiting and the total lateness of jobs on one machine."""
    hours, weights, due = np.random.default_rng(3).uniform(1, [[10], [10], [60]], (3, jobs))

    def costs(place: int, taken: int, job: int) -> list[float]:
        end = hours[job] + hours @ (taken >> np.arange(jobs) & 1)
        return [weights[job] * end, max(end - due[job], 0)]

    def totals(order: Any) -> Any:
        ends = jnp.cumsum(jnp.asarray(hours)[order])
        return [
            jnp.asarray(weights)[order] @ ends,
            jnp.maximum(ends - jnp.asarray(due)[order], 0).sum(),
        ]

    return jaxpso.Problem(totals, variables=Permutation(jobs)), _place_in_turn(jobs, costs)


def _pack(weights: np.ndarray, gains: np.ndarray, limit: int) -> Solved:
    problem = jaxpso.Problem(
        lambda take: list(-gains @ take),
        variables=Integer(0, [1] * len(weights)),
        inequality=lambda take: weights @ take - limit,
    )

    def extend(item: int, load: int) -> Iterable[Any]:
        yield load, 0
        if load + weights[item] <= limit:
            yield load + weights[item], -gains[:, item]

    return problem, _recur(len(weights), 0, extend)


def knapsack(items: int = 120) -> Solved:
    """Two gains from items that may weigh a third of their total."""
    weights, *gains = np.random.default_rng(4).integers(1, 21, (3, items))
    return _pack(weights, np.array(gains, float), int(weights.sum() / 3))


def team(candidates: int = 100) -> Solved:
    """Two skills of at most fifteen people."""
    return _pack(
        np.ones(candidates, int), np.random.default_rng(5).gamma(3, size=(2, candidates)), 15
    )


def chain(switches: int = 50) -> Solved:
    """Two costs of each switch's state together with that of the one before it."""
    costs = np.random.default_rng(6).normal(size=(2, switches, 2, 2))

    def totals(x: Any) -> Any:
        states = x.astype(int)
        return list(
            jnp.asarray(costs)[:, np.arange(switches), jnp.pad(states[:-1], (1, 0)), states].sum(
                axis=1
            )
        )

    exact = _recur(switches, 0, lambda k, last: ((on, costs[:, k, last, on]) for on in (0, 1)))
    return jaxpso.Problem(totals, variables=Integer(0, [1] * switches)), exact


# The second half was set aside while the solver's settings were chosen.
PROBLEMS = {
    "a round trip of 12 towns": round_trip,
    "14 jobs for 14 people": assignment,
    "a knapsack of 120 items": knapsack,
    "an order of 14 jobs": schedule,
    "15 of 100 people": team,
    "a chain of 50 switches": chain,
}


def _row(name: str) -> list[Any]:
    problem, exact = PROBLEMS[name]()

    def volume(values: np.ndarray) -> float:
        return moocore.hypervolume(
            (values - exact.min(axis=0)) / np.ptp(exact, axis=0), ref=[1.1, 1.1]
        )

    fronts = jaxpso.pareto.minimize(problem, runs=RUNS, progress=False)
    shares = [
        volume(fun[kept]) / volume(exact) for fun, kept in zip(fronts.fun, fronts.kept, strict=True)
    ]
    return [name, len(exact), f"{np.median(shares):.3f}", f"{min(shares):.3f}"]


def main() -> None:
    """The command line."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    columns = ["problem", "points of the exact front", "median", "worst"]
    title = f"Shares of the exact hypervolume, in {RUNS} runs of 100 points on the default budget"
    print(jaxpso.Table(columns, list(side_by_side(_row, PROBLEMS)), title).to_markdown())


if __name__ == "__main__":
    main()
