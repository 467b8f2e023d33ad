"""A neural controller that steers a puck past an obstacle, and hits it in at most one run of ten.

The start is random and so are the gusts, so the cost and the risk are means over rollouts. The
straight way to the goal leads through the obstacle. The rival is evosax's `Sep_CMA_ES`.
"""

import argparse
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import Sep_CMA_ES
from jax.flatten_util import ravel_pytree

import jaxpso

STEPS, STEP_SECONDS, MOST_RISK = 20, 0.15, 0.1
START, OBSTACLE, RADIUS = jnp.array([-2.0, 0.0]), jnp.array([-1.0, -0.1]), 0.45
START_SPREAD, GUSTS, PRICE_OF_EFFORT = 0.15, 0.5, 0.02

RUNS, BUDGET, FRESH_ROLLOUTS = 5, 200_000, 20_000
# The rival's population, its rollouts for each point, and the settings of which it gets the best.
SIZE, ROLLOUTS = 24, 16
PENALTIES, FIRST_STEP_SIZES = (2.0, 6.0, 20.0), (0.05, 0.2)


def controller_problem(width: int = 14, depth: int = 1) -> tuple[jaxpso.Problem, Any]:
    """The problem for a network of this size, and Equinox's own first weights."""
    network = eqx.nn.MLP(4, 2, width, depth, jnp.tanh, key=jax.random.key(0))
    first_weights, rest = eqx.partition(network, eqx.is_array)

    def rollout(weights: Any, key: jax.Array) -> jaxpso.Evaluation:
        policy = eqx.combine(weights, rest)
        noise = jax.random.normal(key, (1 + STEPS, 2))

        def step(state: tuple[jax.Array, jax.Array], gust: jax.Array) -> tuple[Any, Any]:
            position, velocity = state
            push = 3 * jnp.tanh(policy(jnp.concatenate(state)))
            velocity += STEP_SECONDS * (push + GUSTS * gust)
            position += STEP_SECONDS * velocity
            cost = position @ position + PRICE_OF_EFFORT * push @ push
            return (position, velocity), (cost, jnp.linalg.norm(position - OBSTACLE) < RADIUS)

        first = START + START_SPREAD * noise[0], jnp.zeros(2)
        costs, hits = jax.lax.scan(step, first, noise[1:])[1]
        return jaxpso.Evaluation(STEP_SECONDS * costs.sum(), {"risk": hits.any() - MOST_RISK})

    lower = jax.tree.map(lambda array: jnp.full(array.shape, -3.0), first_weights)
    return jaxpso.Problem(rollout, lower, 3, random=True, name="safe_controller"), first_weights


def _means(problem: jaxpso.Problem, weights: Any, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean cost and the risk over these keys."""
    values = jax.vmap(functools.partial(problem.evaluate, weights))(keys)
    return values.objective.mean(), values.inequality["risk"].mean() + MOST_RISK


def _sep_cma(problem: jaxpso.Problem, start: Any, penalty: Any, step: Any, key: jax.Array) -> Any:
    """The last mean of a run in which each generation shares its rollouts."""
    flat, unravel = ravel_pytree(start)
    strategy = Sep_CMA_ES(population_size=SIZE, solution=flat)
    settings = strategy.default_params.replace(std_init=step)

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        for_points, for_rollouts = jax.random.split(key)
        points, state = strategy.ask(for_points, state, settings)
        keys = jax.random.split(for_rollouts, ROLLOUTS)
        costs, risks = jax.vmap(lambda point: _means(problem, unravel(point), keys))(points)
        penalised = costs + penalty * jnp.maximum(risks - MOST_RISK, 0)
        return strategy.tell(key, points, penalised, state, settings)[0], None

    keys = jax.random.split(key, BUDGET // (SIZE * ROLLOUTS))
    return unravel(jax.lax.scan(generation, strategy.init(key, flat, settings), keys)[0].mean)


def contest(width: int, depth: int, has_rival: bool) -> list[list[Any]]:
    """For each solver: its safe runs, and the medians of their cost and risk on fresh rollouts."""
    problem, start = controller_problem(width, depth)
    fresh = jax.random.split(jax.random.key(1234), FRESH_ROLLOUTS)
    judge = jax.jit(lambda runs: jax.lax.map(lambda x: _means(problem, x, fresh), runs))

    def row(solver: str, runs: Any) -> list[Any]:
        costs, risks = map(np.asarray, judge(runs))
        cost = np.median(np.where(risks <= MOST_RISK, costs, np.inf))
        figures = round(float(cost), 3), round(float(np.median(risks)), 3)
        return [len(ravel_pytree(start)[0]), solver, int((risks <= MOST_RISK).sum()), *figures]

    rows = [
        row(
            "hybrid",
            jaxpso.minimize(problem, x0=start, runs=RUNS, max_evals=BUDGET, dtype="float32").x,
        )
    ]
    if has_rival:
        run = jax.jit(jax.vmap(functools.partial(_sep_cma, problem, start), (None, None, 0)))
        keys = jax.random.split(jax.random.key(0), RUNS)
        tried = [
            row(f"Sep_CMA_ES, penalty {penalty:g}, step {step:g}", run(penalty, step, keys))
            for penalty in PENALTIES
            for step in FIRST_STEP_SIZES
        ]
        rows.append(min(tried, key=lambda each: each[3]))
    return rows


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alone", action="store_true", help="leave the rival out")
    has_rival = not parser.parse_args().alone
    rows = [*contest(14, 1, has_rival), *contest(28, 2, has_rival)]
    columns = ["weights", "solver", f"safe runs of {RUNS}", "cost", "risk"]
    print(jaxpso.Table(columns, rows, f"{BUDGET:,} rollouts, in float32").to_markdown())


if __name__ == "__main__":
    main()
