"""Families of problems of our own making, each with a known optimum or an exact solver for it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.stats import ortho_group

import jaxpso
from experiments.landscapes import LANDSCAPES, graded
from jaxpso.variables import Integer, Real


def assignment(instance: int, jobs: int = 20, people: int = 5) -> jaxpso.Problem:
    """Give each job to one person at least cost, within capacities. The optimum is `milp`'s.

    Even instances are of Chu and Beasley's type C. Odd ones are of their harder type D, in which
    a job costs less the more capacity it takes.
    """
    random, shape = np.random.default_rng([instance, jobs, people]), (jobs, people)
    if instance % 2:
        load = random.integers(1, 101, shape)
        cost = 111 - load + random.integers(-10, 11, shape)
    else:
        load, cost = random.integers(5, 26, shape), random.integers(10, 51, shape)
    capacity = np.floor(0.8 * load.sum(axis=0) / people)
    exact = optimize.milp(
        cost.ravel(),
        integrality=1,
        bounds=optimize.Bounds(0, 1),
        constraints=[
            optimize.LinearConstraint(np.kron(np.eye(jobs), np.ones(people)), 1, 1),
            optimize.LinearConstraint(np.tile(np.eye(people), jobs) * load.ravel(), ub=capacity),
        ],
        options={"mip_rel_gap": 0},
    )
    return jaxpso.Problem(
        lambda x: (cost * x).sum(),
        np.zeros(shape),
        1,
        inequality=lambda x: (load * x).sum(axis=0) - capacity,
        equality=lambda x: x.sum(axis=1) - 1,
        integer=True,
        optimum=exact.fun,
    )


def production_plan(instance: int, periods: int = 300) -> jaxpso.Problem:
    """How much to make and to store in each period, to meet demand. The optimum is `linprog`'s."""
    random = np.random.default_rng([instance, periods])
    demand = random.uniform(20, 100, periods)
    cost = np.stack([random.uniform(5, 15, periods), random.uniform(0.2, 1, periods)])
    upper = np.stack([np.full(periods, 120.0), np.full(periods, 300.0)])
    balance = np.hstack([np.eye(periods), np.eye(periods, k=-1) - np.eye(periods)])
    exact = optimize.linprog(
        cost.ravel(), A_eq=balance, b_eq=demand, bounds=[(0, most) for most in upper.ravel()]
    )

    def imbalance(x: Any) -> Any:
        made, stored = x
        return made - jnp.diff(stored, prepend=0) - demand

    return jaxpso.Problem(
        lambda x: (cost * x).sum(), 0 * upper, upper, equality=imbalance, optimum=exact.fun
    )


def battery(hours: int = 60) -> jaxpso.Problem:
    """When to charge and discharge a battery with losses, so that each hour has a kink.

    Its `optimum` is a ten-thousandth short of `linprog`'s.
    """
    price = (
        40 + 15 * np.sin(np.arange(hours) / 2) + np.random.default_rng(hours).normal(0, 4, hours)
    )
    so_far = np.hstack([0.9 * np.tri(hours), -np.tri(hours) / 0.9])
    limits = np.vstack([so_far, -so_far]), np.r_[np.full(hours, 3), np.zeros(hours)]
    exact = optimize.linprog(np.r_[price, -price], *limits, bounds=(0, 1))

    def evaluate(power: Any) -> jaxpso.Evaluation:
        level = jnp.cumsum(jnp.minimum(0.9 * power, power / 0.9))
        return jaxpso.Evaluation(price @ power, [-level, level - 3])

    return jaxpso.Problem(evaluate, [-1] * hours, 1, optimum=exact.fun * (1 - 1e-4))


def circles() -> jaxpso.Problem:
    """The least circle round those of radii 1 to 7. Its `optimum` is the best known, rounded up."""
    radii, (first, second) = np.arange(1.0, 8), np.triu_indices(7, 1)

    def evaluate(x: Any) -> jaxpso.Evaluation:
        centres, outer = x
        gaps = jnp.linalg.norm(centres[first] - centres[second], axis=1)
        sticking_out = jnp.linalg.norm(centres, axis=1) + radii - outer
        return jaxpso.Evaluation(outer, [sticking_out, radii[first] + radii[second] - gaps])

    return jaxpso.Problem(
        evaluate, (np.full((7, 2), -20.0), 7), (np.full((7, 2), 20.0), 28), optimum=13.46212
    )


def catalogue(options: int = 30, variables: int = 6) -> jaxpso.Problem:
    """A choice among narrow bowls, whose depths show only once the other variables are fitted."""
    random = np.random.default_rng([options, variables])
    bowls = [(random.uniform(-4, 4, variables), float(depth)) for depth in range(options)]

    def objective(x: Any) -> Any:
        (centre, least), point = x
        return least + 100 * ((point - centre) ** 2).sum()

    kinds = jaxpso.variables.Choice(bowls), jaxpso.variables.Real([-5] * variables, 5)
    return jaxpso.Problem(objective, variables=kinds, optimum=0.0)


# Each takes a point less its centre, and a rotation. Each is zero around the centre.
PLATEAUS = {
    "rounded sphere": lambda z, turn: (jnp.round(4 * z) ** 2).sum(),
    "floored sum": lambda z, turn: jnp.floor(abs(graded(z, 10))).sum(),
    "rotated steps": lambda z, turn: (jnp.round(graded(z @ turn, 10)) ** 2).sum(),
    "floored total": lambda z, turn: jnp.floor((graded(z @ turn, 10) ** 2).sum()),
    "floored largest": lambda z, turn: jnp.floor(5 * abs(z @ turn).max()),
    "rounded rastrigin": lambda z, turn: LANDSCAPES["rastrigin"](jnp.round(4 * z) / 4, jnp),
    "rounded rosenbrock": lambda z, turn: LANDSCAPES["rosenbrock"](jnp.round(4 * z) / 4, jnp),
}


def plateau(name: str, variables: int, instance: int = 0) -> jaxpso.Problem:
    """An objective that is flat almost everywhere, with three half-spaces through its optimum."""
    random = np.random.default_rng([instance, variables])
    centre = random.uniform(-3, 3, variables)
    turn, normals = (ortho_group.rvs(variables, random_state=random) for _ in range(2))
    return jaxpso.Problem(
        lambda x: PLATEAUS[name](x - centre, turn),
        [-5] * variables,
        5,
        inequality=lambda x: normals[:3] @ (x - centre),
        name=name,
        optimum=0.0,
    )


# Each takes z and an array module, is convex, and is least at zero.
BOWLS = {
    "ellipsoid": LANDSCAPES["ellipsoid"],
    "cigar": lambda z, xp: z[..., 0] ** 2 + 1e6 * (z[..., 1:] ** 2).sum(-1),
    "powers": lambda z, xp: xp.sqrt((abs(z) ** np.linspace(2, 6, z.shape[-1])).sum(-1)),
    "absolute sum": LANDSCAPES["absolute sum"],
    "largest": LANDSCAPES["largest"],
    "sharp ridge": LANDSCAPES["sharp ridge"],
}

CORNER = 100.0  # The optimum of every `cornered` problem.


def _warped(y: Any, xp: Any) -> Any:
    """A rising function of each variable, whose slope swings at every scale and jumps at zero."""
    logarithm = xp.log(xp.maximum(abs(y), 1e-300))
    return y * xp.exp(0.08 * xp.sin(xp.where(y > 0, 9, 4) * logarithm))


def cornered(
    name: str, constraints: int, warped: bool, instance: int = 0, xp: Any = jnp
) -> jaxpso.Problem:
    """A rotated bowl in 20 variables, tilted into a corner of three fifths of its constraints.

    Every other constraint is curved, and their scales span four digits. The problem is convex,
    unless it is `warped`, and either way its optimum is `CORNER`. With `xp=numpy` its functions
    also take points along a leading axis.
    """
    size, random = 20, np.random.default_rng([instance, constraints, list(BOWLS).index(name)])
    centre, turn = random.uniform(-3, 3, size), ortho_group.rvs(size, random_state=random)
    normals = random.normal(size=(constraints, size)) / size**0.5
    normals *= -np.sign(normals[:, :1])  # So that the feasible set has an inside.
    active = np.arange(constraints) < 0.6 * constraints
    slack = np.where(active, 0, random.uniform(0.1, 2, constraints))
    tilt = -(active * random.uniform(1, 10, constraints)) @ normals
    bend = np.arange(constraints) % 2 * random.uniform(0, 0.05, constraints)
    scale = 10 ** random.uniform(-2, 2, constraints)

    def inner(x: Any) -> Any:
        return (_warped(x - centre, xp) if warped else x - centre) @ turn

    def objective(x: Any) -> Any:
        z = inner(x)
        return BOWLS[name](z, xp) + z @ tilt + CORNER

    def inequality(x: Any) -> Any:
        z = inner(x)
        return scale * (z @ normals.T + bend * (z**2).sum(-1, keepdims=True) - slack)

    return jaxpso.Problem(objective, [-5] * size, 5, inequality=inequality, optimum=CORNER)


def lots(instance: int, products: int = 3, weeks: int = 24) -> jaxpso.Problem:
    """Which weeks to make each product in, and how much, on one line. The optimum is `milp`'s."""
    random = np.random.default_rng([instance, products, weeks])
    demand = random.integers(10, 60, (products, weeks)).astype(float)
    set_up, holding = random.uniform([[[80]], [[1]]], [[[220]], [[2]]], (2, products, 1))
    capacity = 65.0 * products

    def plan(x: Any) -> jaxpso.Evaluation:
        stock = (x["made"] - demand).cumsum(axis=1)
        limits = [-stock, x["made"] - capacity * x["runs"], x["made"].sum(axis=0) - capacity]
        return jaxpso.Evaluation((set_up * x["runs"] + holding * stock).sum(), limits)

    def evaluate(flat: np.ndarray) -> np.ndarray:
        found = plan(dict(zip(("runs", "made"), flat.reshape(2, products, weeks), strict=True)))
        return np.hstack([found.objective, *map(np.ravel, found.inequality)])

    at_zero = evaluate(np.zeros(2 * demand.size))
    slopes = np.transpose([evaluate(unit) - at_zero for unit in np.eye(2 * demand.size)])
    exact = optimize.milp(
        slopes[0],
        integrality=np.repeat([1, 0], demand.size),
        bounds=optimize.Bounds(0, np.repeat([1, capacity], demand.size)),
        constraints=optimize.LinearConstraint(slopes[1:], ub=-at_zero[1:]),
    )
    ones = np.ones_like(demand)
    variables = {"runs": Integer(0, ones), "made": Real(0, capacity * ones)}
    return jaxpso.Problem(plan, variables=variables, optimum=exact.fun + at_zero[0])
