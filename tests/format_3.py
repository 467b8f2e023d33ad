"""The jobs whose files release 0.3.0 wrote into `data/format-3`: one for each kind of search.

For each job and precision, `NAME.BITS.npz` is a checkpoint from about half-way, with any journal
beside it, and `NAME.BITS.result.npz` is the result of the same job when it was never stopped.
A checkpoint recognises its functions and its algorithm, so these must stay as they are.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from jaxpso import Evaluation, Problem, black_box, pareto
from jaxpso.swarm import static
from jaxpso.variables import Choice, Integer, Log, Permutation, Real, Simplex

# On the circle, the nearest point to (3, 4) is (0.6, 0.8), at a squared distance of 16.
CIRCLE = Problem(
    lambda x, args: ((x - args["point"]) ** 2).sum(),
    lower=[-2, -2],
    upper=2,
    inequality=lambda x, args: {"right": -x[0]},
    equality=lambda x, args: {"rim": x @ x - args["radius"] ** 2},
    args={"point": np.array([3.0, 4.0]), "radius": 1.0},
)
METALS = {"steel": {"price": 1.0, "strength": 2.0}, "alloy": {"price": 3.0, "strength": 9.0}}


def part(x):
    cost = x["metal"]["price"] * x["area"] * x["bolts"] + (x["order"] * np.arange(3)).sum()
    stress = 9 / (x["metal"]["strength"] * x["area"] * x["bolts"])
    return Evaluation(cost + (x["mix"] ** 2).sum(), {"stress": stress - 1}, aux={"stress": stress})


KINDS = {"order": Permutation(3), "mix": Simplex(2), "area": Log(1e-2, 10), "bolts": Integer(1, 6)}
PART = Problem(part, variables=KINDS | {"metal": Choice(METALS)})


def simulated(x):
    miss = (x["width"] - 1) ** 2 + len(x["finish"]) + (x["layers"] - 2) ** 2
    return Evaluation(miss, equality=x["width"] - 0.5, aux={"note": f"{x['finish']} coat"})


SIMULATED = Problem(
    simulated,
    variables={"width": Real(0, 2), "layers": Integer(1, 4), "finish": Choice(["matt", "gloss"])},
)
INTEGERS = Problem(
    lambda x: ((x - np.linspace(0.3, 3.3, 13)) ** 2).sum(),
    np.zeros(13),
    4,
    inequality=lambda x: x.sum() - 20,
    integer=np.arange(13) > 0,
)
LARGE = Problem(
    lambda x: ((x - 1) ** 4).sum(), np.zeros(1001), 2, equality=lambda x: x.mean() - 0.5
)
NOISY = Problem(
    lambda x, key: ((x - 1 + 0.1 * jax.random.normal(key, (2,))) ** 2).sum(),
    [-2, -2],
    2,
    inequality=lambda x, key: x[0] - 0.5,
    random=True,
)
NOISY_BOX = Problem(
    lambda x, rng: ((x - 1 + 0.1 * rng.normal(size=2)) ** 2).sum(), [-2, -2], 2, random=True
)
TRADE = Problem(
    lambda x: Evaluation({"mass": x[0], "cost": x[1]}, 1 - x[0] * x[1], aux=x.sum()), [0, 0], 4
)


class RandomWalk(jaxpso.Algorithm):
    size: int = static(10)

    def init(self, space, key):
        return {"centre": (space.lower + space.upper) / 2, "step": space.upper - space.lower}

    def ask(self, state, key):
        steps = jax.random.normal(key, (self.size, len(state["centre"])))
        return state["centre"] + 0.1 * state["step"] * steps, state

    def tell(self, state, points, values):
        best = jnp.argmin(values.objective + 10 * values.violation)
        return {"centre": points[best], "step": 0.9 * state["step"]}


def sampler(evaluate, lower, upper, seed):
    random = np.random.default_rng(seed)
    while True:
        evaluate(random.uniform(lower, upper))


def from_evosax(**options):
    from evosax.algorithms import DifferentialEvolution

    algorithm = jaxpso.from_evosax(DifferentialEvolution, size=10)
    return jaxpso.minimize(CIRCLE, algorithm, max_evals=400, **options)


def job(problem, algorithm=None, **options):
    return functools.partial(jaxpso.minimize, problem, algorithm, **options)


def front(problem, algorithm, max_evals):
    return functools.partial(pareto.minimize, problem, algorithm, points=8, max_evals=max_evals)


SWARMS = "pso", "psoepc", "micro_pso", "multistage_pso", "ipso", "deps"
RADII = jaxpso.Instances(
    args={"point": None, "radius": np.array([1.0, 2.0])}, upper=[[2, 2], [3, 3]]
)
GUARDED = black_box(CIRCLE, precondition=lambda x: x[0] - x[1])
JOBS = {
    **{name: job(CIRCLE, getattr(jaxpso, name)(size=8), runs=2, max_evals=400) for name in SWARMS},
    "lshade": job(CIRCLE, jaxpso.lshade(), max_evals=1000),
    "cmaes": job(CIRCLE, jaxpso.cmaes(), max_evals=600),
    "own": job(CIRCLE, RandomWalk(), max_evals=400, history=True),
    "evosax": from_evosax,
    "external": job(CIRCLE, jaxpso.external(sampler), runs=2, max_evals=60),
    "external-black-box": job(black_box(CIRCLE), jaxpso.external(sampler), max_evals=40),
    "hybrid": job(CIRCLE, max_evals=8000, history=True, milestone=16.5, patience=7000),
    "hybrid-instances": job(CIRCLE, instances=RADII, runs=2, max_evals=400),
    "hybrid-kinds": job(PART, max_evals=150, log=True),
    "hybrid-integers": job(INTEGERS, max_evals=4000),
    "hybrid-large": job(LARGE, max_evals=60),
    "black-box-models": job(black_box(CIRCLE), max_evals=30, log=True),
    "black-box-models-first": job(black_box(CIRCLE, workers=2), max_evals=600),
    "black-box-differences": job(black_box(CIRCLE), max_evals=600, runs=2),
    "black-box-kinds": job(black_box(SIMULATED), max_evals=60, log=True),
    "black-box-precondition": job(GUARDED, max_evals=30),
    "black-box-swarm": job(black_box(CIRCLE), jaxpso.pso(size=8), max_evals=80),
    "random-descent": job(NOISY, max_evals=20_000),
    "random-swarm": job(NOISY, jaxpso.pso(size=8), max_evals=20_000),
    "random-black-box": job(black_box(NOISY_BOX), max_evals=2000),
    "front-hybrid": front(TRADE, pareto.hybrid(), 1500),
    "front-mopso": front(TRADE, pareto.mopso(), 1500),
    "front-nsga2": front(TRADE, pareto.nsga2(), 400),
    "front-black-box": front(black_box(TRADE), pareto.hybrid(), 100),
}
