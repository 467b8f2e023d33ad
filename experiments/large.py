"""The default solver on smooth problems of 2,000 to 200,000 variables, beside two rivals.

Each optimum is known by construction: the linear term is chosen so that a given point, with given
multipliers, meets the optimality conditions of a convex problem.
"""

import argparse
import resource
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from experiments.machine import describe, digits

SIZES, ACCURACY = (2000, 20_000, 200_000), 1e-6
FAMILIES = "ball and plane", "chain", "thin chain", "bounds"
SOLVERS = "hybrid", "slsqp-jax", "trust-constr"


def large_problem(family: str, size: int, seed: int = 0) -> tuple[jaxpso.Problem, np.ndarray, Any]:
    """A problem, its solution, and its inequalities' multipliers.

    A ball and a plane are two dense constraints. A chain has one for each variable, which ties it
    to the next; in a thin one, some leave next to no room. The last family has only bounds. A third
    of the chains' constraints, and of those bounds, are active.
    """
    random = np.random.default_rng(seed)
    solution, curvatures = random.uniform(-1, 1, size), 10 ** random.uniform(0, 2, size)
    is_active = random.random(size) < 1 / 3
    loads = random.uniform(1, 5, size) * is_active
    lower, multipliers = np.full(size, -2.0), np.zeros(0)

    slope = 1 if family == "thin chain" else 3

    def bowl(x: jax.Array) -> jax.Array:
        return (curvatures * x**2 / 2 + jnp.exp(x) + 5 * (x - jnp.roll(x, 1)) ** 2).mean()

    def limited(x: jax.Array) -> jax.Array:
        return (
            (x**2).mean()[None]
            if family == "ball and plane"
            else x**2 + jnp.roll(x, 1) ** 2 + slope * x
        )

    constraints: dict[str, Any] = {}
    tilt = -np.asarray(jax.grad(bowl)(solution))
    if family == "bounds":
        lower, tilt = np.where(is_active, solution, lower), tilt + loads / size
    else:
        multipliers = np.array([10.0]) if family == "ball and plane" else loads / size
        limits = np.asarray(limited(solution)) + (multipliers == 0) * 0.5
        tilt -= np.asarray(jax.vjp(limited, solution)[1](multipliers)[0])
        constraints["inequality"] = lambda x: limited(x) - limits
    if family == "ball and plane":
        tilt -= 1 / size
        constraints |= {"equality": lambda x: x.mean() - solution.mean(), "equality_tol": 1e-8}

    least = float(bowl(solution) + tilt @ solution)
    problem = jaxpso.Problem(
        lambda x: bowl(x) + tilt @ x - least + 1, lower, 2, optimum=1.0, **constraints
    )
    return problem, solution, multipliers


def _by_slsqp_jax(problem: jaxpso.Problem, start: np.ndarray) -> np.ndarray:
    import slsqp_jax

    constraints = [
        {"type": kind, "fun": lambda x, f=function, s=sign: s * jnp.atleast_1d(f(x))}
        for kind, function, sign in (("ineq", problem.inequality, -1), ("eq", problem.equality, 1))
        if function
    ]
    bounds = list(zip(problem.lower, problem.upper, strict=True))
    options = {"max_steps": 2000, "rtol": 1e-9, "atol": 1e-8}
    return slsqp_jax.minimize_like_scipy(
        problem.objective, start, bounds=bounds, constraints=constraints, options=options
    ).value


def _by_trust_constr(problem: jaxpso.Problem, start: np.ndarray) -> np.ndarray:
    """With exact sparse Jacobians and exact products of the Hessians, which suit it best."""
    from scipy import optimize, sparse
    from scipy.sparse.linalg import LinearOperator

    size = len(start)

    def hessian_of(function: Any) -> Any:
        def slope(x: jax.Array, weights: jax.Array) -> jax.Array:
            return jax.grad(lambda x: (weights * function(x)).sum())(x)

        product = jax.jit(lambda x, w, v: jax.jvp(lambda x: slope(x, w), (x,), (v,))[1])
        return lambda x, w=1.0: LinearOperator(
            (size, size), lambda v: np.array(product(x, w, v.ravel().astype(float))), dtype=float
        )

    def jacobian_of(function: Any) -> Any:
        if np.size(function(start)) == 1:
            gradient = jax.jit(jax.grad(lambda x: function(x).sum()))
            return lambda x: sparse.csr_array(np.asarray(gradient(x))[None])
        diagonals, slope = (
            [0, -1, size - 1],
            float(jax.grad(lambda x: function(x)[0])(0 * start)[0]),
        )
        return lambda x: sparse.diags_array(
            [2 * x + slope, 2 * x[:-1], 2 * x[-1:]], offsets=diagonals
        )

    constraints = [
        optimize.NonlinearConstraint(jax.jit(f), least, 0, jacobian_of(f), hessian_of(f))
        for f, least in ((problem.inequality, -np.inf), (problem.equality, 0))
        if f
    ]
    gradient = jax.jit(jax.grad(problem.objective))
    return optimize.minimize(
        jax.jit(problem.objective),
        start,
        method="trust-constr",
        jac=lambda x: np.array(gradient(x)),
        hess=hessian_of(problem.objective),
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints=constraints,
        options={"gtol": 1e-14, "barrier_tol": 1e-8 / size, "xtol": 1e-12},
        callback=lambda intermediate_result: bool(
            intermediate_result.fun <= 1 + ACCURACY and intermediate_result.constr_violation <= 1e-8
        ),
    ).x


def _one(solver: str, family: str, size: int) -> str:
    """One job's outcome, in this process. Compiling is included."""
    problem, start = large_problem(family, size)[0], time.perf_counter()
    if solver == "hybrid":
        result = jaxpso.minimize(problem, target=1 + ACCURACY)
        x, evals = result.x, f", {int(result.evals):,} evals"
    else:
        rival = _by_slsqp_jax if solver == "slsqp-jax" else _by_trust_constr
        x, evals = np.asarray(rival(problem, (problem.lower + problem.upper) / 2)), ""
    seconds, (value, inequality, equality) = time.perf_counter() - start, problem.evaluate(x)
    violation = max(np.max(0 if inequality is None else inequality), abs(equality or 0))
    if not (value <= 1 + ACCURACY and violation <= 1e-8):
        return f"{digits(float(value) - 1, 1)} above, {digits(float(violation), 1)} outside"
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"{digits(seconds, 2)} s, {gigabytes:.1f} GB{evals}"


def _apart(seconds: float, *job: Any) -> str:
    command = [sys.executable, "-m", "experiments.large", "--one", *map(str, job)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return f"over {seconds:g} s"
    print(*job, done.stdout.strip(), done.stderr[-300:], file=sys.stderr)
    return done.stdout.strip() or "failed"


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solver", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--wait", type=float, default=600, help="the most seconds for a job")
    parser.add_argument("--one", nargs=3, help="a solver, a family and a size, in this process")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.one:
        print(_one(options.one[0], options.one[1], int(options.one[2])))
        return
    rows = []
    for family in FAMILIES:
        cells = dict.fromkeys(options.solver, " GB")
        for size in SIZES:
            # A solver that has failed is not given a larger problem.
            cells = {
                s: _apart(options.wait, s, family, size) if " GB" in cells[s] else "" for s in cells
            }
            rows.append([family, size, *cells.values()])
    print(jaxpso.Table(["problem", "variables", *options.solver], rows, describe()).to_markdown())


if __name__ == "__main__":
    main()
