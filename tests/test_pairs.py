"""The package's capabilities, two at a time. Each pair works, or is refused in one sentence.

The problem is to find the rectangle of a given area with the shortest sides, which is a square. A
front has the two sides as its objectives.
"""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from evosax.algorithms import DifferentialEvolution
from fronts import RandomSearch

import jaxpso
from jaxpso import pareto
from jaxpso.variables import Choice, Log, Permutation, Real, Simplex

AREAS, NOISE, POINTS = np.array([1.0, 2.0]), 1e-3, 10
THREADS = ThreadPoolExecutor(2)


def uniform_search(evaluate, lower, upper, seed):
    random = np.random.default_rng(seed)
    while True:
        evaluate(random.uniform(lower, upper, (50, len(lower))))


ALGORITHMS = {
    "default": lambda job: (pareto if "front" in job else jaxpso).hybrid(),
    "large": lambda job: (pareto if "front" in job else jaxpso).hybrid(),
    "sqp": lambda job: jaxpso.sqp(),
    "own": lambda job: RandomSearch(),
    "lshade": lambda job: jaxpso.lshade(size=20),
    "cmaes": lambda job: jaxpso.cmaes(),
    "evosax": lambda job: jaxpso.from_evosax(DifferentialEvolution, size=20),
    "external": lambda job: jaxpso.external(uniform_search),
}
FRONT_DOORS = "solve", "ask", "checkpoint"
OTHERS = "choice", "kinds", "random", "front", "precondition", "workers", "aux", "log", "instances"

# What a refusal must name. Every other pair must work.
REFUSED = {
    "sqp+front": "algorithm is for one objective",
    "sqp+random": "algorithm is sqp.*random=True",
    "sqp+choice": "algorithm is sqp.*choices",
    "sqp+kinds": "algorithm is sqp.*permutations",
    "lshade+front": "algorithm is for one objective",
    "cmaes+front": "algorithm is for one objective",
    "evosax+front": "algorithm is for one objective",
    "external+front": "algorithm is for one objective",
    "external+random": "algorithm is an external solver.*random=True",
    "external+solve": "algorithm is an external solver.*under solve",
    "external+ask": "algorithm is an external solver.*under init",
    "solve+precondition": "problem is a black box",
    "solve+workers": "problem is a black box",
    "solve+log": "argument 'log'",
    "ask+log": "argument 'log'",
    "ask+instances": "argument 'instances'",
    "ask+front": "algorithm is for several objectives",
    "random+front": "random=True cannot be used with several objectives",
    "random+precondition": "precondition cannot be used with random=True",
    "random+aux": "aux cannot be used with random=True",
}


def pairs():
    for pair in itertools.combinations([*ALGORITHMS, *FRONT_DOORS, *OTHERS], 2):
        if not any(set(pair) <= set(group) for group in (ALGORITHMS, FRONT_DOORS)):
            yield pair


def variables_of(job):
    variables = {"sides": Real([0.5, 0.5], 3)}
    if "choice" in job:
        variables["price"] = Choice({"brass": 3.0, "steel": 1.0})
    if "kinds" in job:
        variables |= {"order": Permutation(3), "rate": Log(1e-6, 1), "mix": Simplex(2)}
    if "large" in job:
        variables["rest"] = Real(np.zeros(1001), 1)
    return variables


def true_values(job, x, area):
    """The two objectives of a front, whose sum is the single objective, and the constraint."""
    extra = 0.0
    if "kinds" in job:
        extra = (x["order"][0] + x["rate"] + x["mix"][0]) / 100
    if "large" in job:
        extra += (x["rest"] ** 2).mean() / 100
    return x.get("price", 1) * x["sides"] + extra, area - x["sides"][0] * x["sides"][1]


def problem_of(job):
    def evaluate(x, area, key=None):
        assert "precondition" not in job or x["sides"][0] <= 2
        costs, shortfall = true_values(job, x, area)
        if key is not None:
            is_numpy = isinstance(key, np.random.Generator)
            costs += NOISE * (key.normal() if is_numpy else jax.random.normal(key))
        aux = {"width": x["sides"][0]} if "aux" in job else None
        return jaxpso.Evaluation(costs if "front" in job else costs.sum(), shortfall, aux=aux)

    problem = jaxpso.Problem(
        evaluate, variables=variables_of(job), args=AREAS[0], random="random" in job
    )
    options = {"precondition": lambda x, area: x["sides"][0] - 2} if "precondition" in job else {}
    if "workers" in job:
        # Processes take seconds to start, so only the jobs that send them more than floats get any.
        needs_processes = {"choice", "random", "instances"} & set(job)
        options |= {"workers": 2, "executor": None if needs_processes else THREADS}
    return jaxpso.black_box(problem, **options) if options else problem


def by_ask_and_tell(job, problem, algorithm, options):
    state = jaxpso.init(problem.replace(objective=None), algorithm, key=0, **options)
    random = np.random.default_rng(0)
    while not state.done:
        x = jaxpso.ask(state)
        rows = [jax.tree.map(lambda a, i=i: a[i], x) for i in range(len(x["sides"]))]
        key = [random] if "random" in job else []
        values = [problem.objective(row, AREAS[0], *key) for row in rows]
        state = jaxpso.tell(state, jax.tree.map(lambda *each: np.array(each), *values))
    return state.result


def make_result(job, folder):
    module, problem = pareto if "front" in job else jaxpso, problem_of(job)
    algorithm = (pareto.mopso if "front" in job else jaxpso.pso)(size=20)
    for name in set(job) & set(ALGORITHMS):
        algorithm = ALGORITHMS[name](job)
    budget = 600 if {"workers", "ask"}.isdisjoint(job) else 200
    options = {"max_evals": budget * (10 if "random" in job else 1)}
    options |= {"points": POINTS} if "front" in job and "ask" not in job else {}
    options |= {"log": True} if "log" in job else {}
    if "solve" in job:

        def solve(area):
            own = problem.replace(args=area)
            return module.solve(own, algorithm, key=jax.random.key(0), **options)

        return jax.vmap(solve)(AREAS) if "instances" in job else jax.jit(solve)(AREAS[0])
    options |= {"instances": jaxpso.Instances(args=AREAS)} if "instances" in job else {}
    if "ask" in job:
        return by_ask_and_tell(job, problem, algorithm, options)
    if "checkpoint" in job:
        options["checkpoint"] = folder / "checkpoint.npz"
        module.minimize(problem, algorithm, time_limit=0, **options)
    return module.minimize(problem, algorithm, **options)


def check_one_run(job, result, area):
    """Its values are those of its points, which are feasible and near the optimum."""
    assert result.feasible and result.evals > 0
    if "front" in job:
        rows = np.flatnonzero(result.kept)
        assert len(rows) >= POINTS // 2
    else:
        rows = [...]
    for row in rows:
        x = jax.tree.map(lambda a, row=row: np.asarray(a)[row], result.x)
        costs, shortfall = true_values(job, x, area)
        fun, tolerance = np.asarray(result.fun)[row], 2 * NOISE if "random" in job else 1e-12
        np.testing.assert_allclose(fun, costs if "front" in job else costs.sum(), atol=tolerance)
        assert shortfall <= 1e-12 and costs.prod() < 2 * area
        assert "aux" not in job or result.aux["width"][row] == x["sides"][0]
    assert "choice" not in job or "steel" in str(result)
    if "log" in job:
        log = result.log.to_pandas()
        assert 0 < len(log) <= result.evals and (log["sides[0]"] == x["sides"][0]).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*beyond dense refinement")
@pytest.mark.parametrize("job", list(pairs()), ids="+".join)
def test_a_pair_works_or_is_refused_in_a_sentence(job, tmp_path):
    if words := REFUSED.get("+".join(job)):
        with pytest.raises((ValueError, TypeError), match=words) as refusal:
            make_result(job, tmp_path)
        assert "\n" not in str(refusal.value)
        return
    result = make_result(job, tmp_path)
    result.save(tmp_path / "result.npz")
    loaded = jaxpso.load(tmp_path / "result.npz")
    assert str(loaded) == str(result)
    for each in result, loaded:
        runs = [each[i] for i in range(len(AREAS))] if "instances" in job else [each]
        for run, area in zip(runs, AREAS, strict=False):
            check_one_run(job, run, area)
