import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jaxpso._solvers.integers import branch_and_bound
from jaxpso._solvers.integers.branch_and_bound import LinearProgram
from jaxpso._solvers.integers.simplex import Bounds

INTEGERS = np.arange(5)


@jax.jit
def solve(program, excluded, depth_first):
    def is_excluded(values):
        return (values == excluded).all()

    return branch_and_bound.solve(program, INTEGERS, is_excluded, 50_000, depth_first)


def random_program(seed):
    """Five integers and two reals, under four inequalities and an equality."""
    random = np.random.default_rng(seed)
    rows, costs = random.normal(size=(5, 7)), random.normal(size=7)
    upper = random.uniform(-1, 3, 5)
    lower = np.r_[np.full(4, -np.inf), upper[-1]]
    bounds = Bounds(np.r_[np.full(7, -2.0), lower], np.r_[np.full(7, 3.0), upper])
    exact = optimize.milp(
        costs,
        integrality=np.arange(7) < 5,
        bounds=(-2, 3),
        constraints=optimize.LinearConstraint(rows, lower, upper),
        options={"mip_rel_gap": 0},
    )
    return LinearProgram(costs, rows, bounds, jnp.inf), exact


@given(st.integers(0, 9999), st.booleans())
def test_it_agrees_with_scipy(seed, depth_first):
    program, exact = random_program(seed)
    found = solve(program, np.full(5, np.nan), depth_first)
    assert found.is_found == exact.success
    if exact.success:
        assert program.costs @ found.point == pytest.approx(exact.fun, abs=1e-5)


def test_it_passes_over_an_excluded_point_and_over_all_above_the_cutoff():
    program, exact = random_program(1)
    best = exact.x[INTEGERS].round()
    second = solve(program, best, False)
    assert second.is_found and (second.point[INTEGERS].round() != best).any()
    cutoff = program.costs @ second.point - 1e-4
    assert cutoff > exact.fun and not solve(program._replace(cutoff=cutoff), best, False).is_found
