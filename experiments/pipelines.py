"""The optimiser inside a JAX program: a controller, its gradient, an arm's targets, and an ODE.

Each measure is made in a new process, so that it includes its own compiling.
"""

import argparse
import functools
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxpso
from experiments.machine import describe, digits, seconds
from experiments.release import ROOT, last_release

KEY = jax.random.key(0)
ROUNDS = 9

# A unicycle drives past three discs. It plans a speed and a rate of turn for each step.
HORIZON, STEPS, STEP_SECONDS = 15, 50, 0.2
START, GOAL = np.array([0.0, 0.0, 0.3]), np.array([6.0, 4.0])
DISCS, RADII = np.array([[1.8, 0.9], [3.2, 2.9], [4.9, 2.7]]), np.array([0.6, 0.5, 0.6])
LIMITS = np.tile([1.0, 1.5], (HORIZON, 1))


def move(state: jax.Array, control: jax.Array) -> jax.Array:
    """The unicycle's position and heading after one step."""
    (speed, turn), heading = control, state[2]
    change = jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), turn])
    return state + STEP_SECONDS * change


def forecast(plan: jax.Array, args: dict[str, Any]) -> jaxpso.Evaluation:
    """A plan's cost, and how far it enters each disc at each step."""
    states = jax.lax.scan(lambda state, control: (move(state, control),) * 2, args["state"], plan)
    path = states[1][:, :2]
    cost = ((path - GOAL) ** 2).sum() + args["effort"] * (plan**2).sum()
    return jaxpso.Evaluation(cost, RADII**2 - ((path[:, None] - DISCS) ** 2).sum(axis=2))


def shift(plan: Any) -> Any:
    """The guess for the next step: what is left of a plan, with its last control repeated."""
    return jnp.concatenate([plan[1:], plan[-1:]])


def drive(effort: Any) -> tuple[jax.Array, Any]:
    """The closed loop's summed distance from the goal; and each step's state, guess and result."""
    # The last release has no `sqp`. This is the least budget on which it agrees with SLSQP.
    options = {"algorithm": jaxpso.sqp()} if hasattr(jaxpso, "sqp") else {"max_evals": 2000}

    def step(carry: Any, _: None) -> tuple[Any, Any]:
        state, guess = carry
        args = {"state": state, "effort": effort}
        problem = jaxpso.Problem(forecast, -LIMITS, LIMITS, args=args)
        result = jaxpso.solve(problem, key=KEY, x0=guess, **options)
        return (move(state, result.x[0]), shift(result.x)), (state, guess, result.fun)

    steps = jax.lax.scan(step, (START, np.zeros_like(LIMITS)), length=STEPS)[1]
    return ((steps[0][:, :2] - GOAL) ** 2).sum(), steps


def _make_slsqp() -> Callable[[Any, Any], float]:
    """SciPy's SLSQP with JAX's derivatives, as a function of a state and a guess."""

    def values(flat: jax.Array, state: jax.Array) -> jaxpso.Evaluation:
        return forecast(flat.reshape(LIMITS.shape), {"state": state, "effort": 1.0})

    def slack(flat: jax.Array, state: jax.Array) -> jax.Array:
        return -values(flat, state).inequality.ravel()

    cost = jax.jit(jax.value_and_grad(lambda *given: values(*given).objective))
    constraint = {"type": "ineq", "fun": jax.jit(slack), "jac": jax.jit(jax.jacfwd(slack))}

    def solve(state: np.ndarray, guess: np.ndarray) -> float:
        return optimize.minimize(
            lambda flat: jax.tree.map(np.asarray, cost(flat, state)),
            guess.ravel(),
            method="SLSQP",
            jac=True,
            bounds=optimize.Bounds(-LIMITS.ravel(), LIMITS.ravel()),
            constraints=constraint | {"args": (state,)},
            options={"ftol": 1e-10, "maxiter": 500},
        ).fun

    return solve


def _finish(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    return lambda: jax.block_until_ready(function(*arguments))


def _find_ratio(ours: Callable[[], Any], theirs: Callable[[], Any]) -> tuple[float, float]:
    """Our median seconds, and their median share of the rival's. The two take turns."""
    times = [(seconds(ours), seconds(theirs)) for _ in range(ROUNDS)]
    return statistics.median(a for a, _ in times), statistics.median(a / b for a, b in times)


def controller() -> dict[str, float]:
    """The closed loop, beside SLSQP on the same states and guesses."""
    loop, slsqp = _finish(jax.jit(drive), 1.0), _make_slsqp()
    waited = seconds(loop)
    states, guesses, values = map(np.asarray, loop()[1])
    theirs = np.array(list(map(slsqp, states, guesses)))
    ours, ratio = _find_ratio(loop, lambda: list(map(slsqp, states, guesses)))
    return {
        "controller: seconds to the first answer": waited,
        "controller: milliseconds for a solve": 1e3 * ours / STEPS,
        "controller: that time over SLSQP's": ratio,
        f"controller: solves of {STEPS} within 1e-8 of SLSQP's value, or below": (
            values <= theirs + 1e-8 * np.maximum(abs(theirs), 1)
        ).sum(),
    }


def gradient() -> dict[str, float]:
    """The closed loop's derivative by the price of effort, beside central differences."""
    loss = jax.jit(lambda effort: drive(effort)[0])
    slope = _finish(jax.jit(jax.grad(lambda effort: drive(effort)[0])), 1.0)
    waited = seconds(slope)
    differences = (loss(1 + 1e-3) - loss(1 - 1e-3)) / 2e-3
    return {
        "its gradient: seconds to the first answer": waited,
        "its gradient: milliseconds for a solve": 1e3 * seconds(slope) / STEPS,
        "its gradient: error beside differences, %": 100 * abs(slope() / differences - 1),
    }


# An arm of seven joints, whose axes are by turns along it and across it, is to reach a pose.
LINKS = np.array([0.34, 0.0, 0.4, 0.0, 0.4, 0.0, 0.126])
JOINT_LIMITS = np.radians([170, 120, 170, 120, 170, 120, 175])
TARGETS, REACHED, STARTS, ITERATIONS = 2000, 1e-10, 8, 60


def pose(angles: jax.Array) -> jax.Array:
    """The position of the arm's tool, and two of its axes."""
    position, (first, second, third) = jnp.zeros(3), jnp.eye(3)
    for joint, (cos, sin) in enumerate(zip(jnp.cos(angles), jnp.sin(angles), strict=True)):
        if joint % 2:
            first, third = cos * first - sin * third, sin * first + cos * third
        else:
            first, second = cos * first + sin * second, cos * second - sin * first
        position += LINKS[joint] * third
    return jnp.concatenate([position, first, third])


def miss(angles: jax.Array, target: jax.Array) -> jax.Array:
    """The squared distance from a pose."""
    return ((pose(angles) - target) ** 2).sum()


def _levenberg_marquardt(start: jax.Array, target: jax.Array) -> jax.Array:
    """The last miss of a descent whose steps are clipped to the joints' limits."""

    def iterate(state: Any, _: None) -> tuple[Any, None]:
        angles, value, damping = state
        slopes = jax.jacfwd(pose)(angles)
        matrix = slopes.T @ slopes + damping * jnp.eye(len(angles))
        step = jax.scipy.linalg.solve(matrix, slopes.T @ (target - pose(angles)), assume_a="pos")
        trial = jnp.clip(angles + step, -JOINT_LIMITS, JOINT_LIMITS)
        is_better = miss(trial, target) < value
        angles = jnp.where(is_better, trial, angles)
        damping = jnp.maximum(damping * jnp.where(is_better, 1 / 3, 4), 1e-9)
        return (angles, jnp.fmin(miss(trial, target), value), damping), None

    return jax.lax.scan(iterate, (start, miss(start, target), 1.0), length=ITERATIONS)[0][1]


def arm() -> dict[str, float]:
    """Every target as an instance of the default solver, beside the rival under `vmap`."""
    random = np.random.default_rng(0)
    targets = np.asarray(jax.vmap(pose)(random.uniform(-1, 1, (TARGETS, 7)) * JOINT_LIMITS))
    starts = random.uniform(-1, 1, (STARTS, 7)) * JOINT_LIMITS
    problem = jaxpso.Problem(miss, -JOINT_LIMITS, JOINT_LIMITS, args=targets[0])
    ours = functools.partial(jaxpso.minimize, problem, instances=targets, target=REACHED)
    every = jax.vmap(jax.vmap(_levenberg_marquardt, (0, None)), (None, 0))
    theirs = _finish(jax.jit(every), starts, targets)
    reached = (ours().fun <= REACHED).sum(), (theirs().min(axis=1) <= REACHED).sum()
    taken, ratio = _find_ratio(ours, theirs)
    return {
        f"arm: targets of {TARGETS:,} reached": reached[0],
        "arm: those that Levenberg and Marquardt reach": reached[1],
        "arm: seconds": taken,
        "arm: times as fast as they are": 1 / ratio,
    }


RATES = np.array([0.9, 0.35, 0.6, 0.15])


def populations(rates: jax.Array) -> jax.Array:
    """Prey and predators at forty times, by diffrax."""

    def field(_: Any, counts: jax.Array, rates: jax.Array) -> jax.Array:
        prey, predators = counts
        return counts * jnp.array([rates[0] - rates[1] * predators, rates[3] * prey - rates[2]])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0=0,
        t1=10,
        dt0=0.1,
        y0=jnp.array([6.0, 1.5]),
        args=rates,
        saveat=diffrax.SaveAt(ts=jnp.linspace(0, 10, 40)),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
    ).ys


def fit_of_rates() -> jaxpso.Problem:
    """The fit of the four rates to counts with a little noise."""
    seen = populations(RATES) + np.random.default_rng(0).normal(0, 0.1, (40, 2))
    return jaxpso.Problem(lambda rates: ((populations(rates) - seen) ** 2).mean(), [0.05] * 4, 2)


def _over_calls_needed(problem: jaxpso.Problem) -> float:
    """The median of a run's calls on the default budget, over those to come near its own end."""

    def measure(seed: int) -> float:
        result = jaxpso.minimize(problem, seed=seed)
        near = float(result.fun + 1e-6 * max(abs(result.fun), 1e-3))
        again = jaxpso.minimize(problem, seed=seed, milestone=near)
        return float(result.evals / again.milestone_evals)

    return statistics.median(map(measure, range(3)))


def ode() -> dict[str, float]:
    """The fit of an ODE."""
    problem = fit_of_rates()
    result = jaxpso.minimize(problem, max_evals=2000)
    start = time.perf_counter()
    assert jaxpso.optimality(problem, result).converged
    return {
        "ODE: seconds for the first `optimality`": time.perf_counter() - start,
        "ODE: calls on the default budget, over those needed": _over_calls_needed(problem),
    }


def black_boxes() -> dict[str, float]:
    """Two easy problems in NumPy, one of them with constraints."""
    valley = jaxpso.Problem(optimize.rosen, [-2] * 4, 2)
    beam = jaxpso.Problem(
        lambda x: 0.0624 * x.sum(),
        [0.1] * 5,
        20,
        inequality=lambda x: np.array([61, 37, 19, 7, 1]) @ x**-3.0 - 1,
    )
    return {
        f"{name} as a black box: the same": _over_calls_needed(jaxpso.black_box(problem))
        for name, problem in {"Rosenbrock's valley": valley, "a cantilever": beam}.items()
    }


MEASURES = {each.__name__: each for each in (controller, gradient, arm, ode, black_boxes)}


def _measure_in(folder: Path, names: list[str]) -> dict[str, float]:
    """The figures of the package in this folder."""
    environment = os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    figures = {}
    for name in names:
        command = [sys.executable, "-m", "experiments.pipelines", "--alone", name]
        figures |= json.loads(subprocess.check_output(command, cwd=folder, env=environment))
    return figures


def _shorten(figure: float) -> float:
    return int(figure) if figure.is_integer() else digits(figure)


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--release", action="store_true", help="measure the last release too")
    parser.add_argument("--alone", choices=MEASURES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.alone:
        jax.config.update("jax_enable_x64", True)
        print(json.dumps({name: float(each) for name, each in MEASURES[options.alone]().items()}))
        return
    columns = {"now": _measure_in(ROOT, options.only)}
    if options.release:
        with last_release() as folder:
            columns["last release"] = _measure_in(folder, options.only)
    rows = [[name, *(_shorten(each[name]) for each in columns.values())] for name in columns["now"]]
    title = f"jaxpso {jaxpso.__version__}, {describe()}"
    print(jaxpso.Table(["measure", *columns], rows, title).to_markdown())


if __name__ == "__main__":
    main()
