import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import jaxpso
from jaxpso._problem.box import Box
from jaxpso._solvers.descent.differences import forward_differences, place_probes
from jaxpso._solvers.integers.neighbours import choose_neighbour, count_neighbours
from jaxpso._solvers.sqp import qp
from jaxpso._solvers.sqp.qp import QuadraticProgram

solve = jax.jit(lambda *program: qp.solve(QuadraticProgram(*program)))


resume = jax.jit(functools.partial(qp.resume, is_wanted=True, lock_step=False))
one_iteration = jax.jit(jax.vmap(functools.partial(qp.resume, lock_step=True)))


def program_and_solution(seed, shift=0.0):
    random = np.random.default_rng(seed)
    root, rows = random.normal(size=(4, 4)), random.normal(size=(3, 4))
    hessian, gradient = root @ root.T + np.eye(4), 5 * random.normal(size=4) + shift
    offsets, limit = -random.uniform(0, 1, 3), np.ones(4)
    # With B = L L', the dual is a least-squares problem in non-negative multipliers.
    normals, limits = np.vstack([rows, np.eye(4), -np.eye(4)]), np.r_[offsets, -limit, -limit]
    inverse = np.linalg.inv(np.linalg.cholesky(hessian))
    matrix = np.vstack(
        [inverse @ normals.T, (limits + normals @ -np.linalg.solve(hessian, gradient))]
    )
    residual = lsq_linear(matrix, np.eye(5)[4], (0, np.inf), "bvls", tol=1e-14).fun
    expected = inverse.T @ (residual[:4] / residual[4]) - np.linalg.solve(hessian, gradient)
    return QuadraticProgram(hessian, gradient, rows, offsets, -limit, limit), expected


def in_lock_step(program, last):
    """The step, and the iterations that it took."""
    program, last, wanted = jax.tree.map(lambda a: jnp.asarray(a)[None], (program, last, True))
    for count in itertools.count(1):
        found, last = one_iteration(program, last, wanted)
        if last.iterations == 0:
            return found.step[0], count


@given(st.integers(0, 9999))
def test_the_quadratic_program_agrees_with_scipy_on_its_dual_from_any_start(seed):
    program, expected = program_and_solution(seed)
    unrelated = resume(program_and_solution(seed + 1)[0], qp.initial_iterate(4, 3))[1]
    # The interior-point method stops at a gap of 1e-8 of the step's square for each constraint.
    np.testing.assert_allclose(solve(*program).step, expected, atol=5e-4)
    np.testing.assert_allclose(resume(program, unrelated)[0].step, expected, atol=5e-4)
    np.testing.assert_allclose(in_lock_step(program, unrelated)[0], expected, atol=5e-4)


@given(st.integers(0, 9999))
def test_one_factorisation_solves_a_program_whose_active_rows_are_the_last_ones(seed):
    before = program_and_solution(seed)[0]
    last = resume(before, resume(before, qp.initial_iterate(4, 3))[1])[1]
    program, expected = program_and_solution(seed, shift=1e-5)
    step, iterations = in_lock_step(program, last)
    np.testing.assert_allclose(step, expected, atol=1e-7)
    assert iterations == 1


def test_contradictory_rows_get_the_least_violation():
    rows, offsets = jnp.array([[2.0], [-1.0]]), jnp.array([0.5, 0.5])
    found = solve(jnp.eye(1), jnp.zeros(1), rows, offsets, -jnp.ones(1), jnp.ones(1))
    np.testing.assert_allclose(found.step, -0.25, atol=1e-9)


def test_every_single_and_pair_within_bounds_is_a_neighbour_once():
    below, above, stop = jnp.array([0, 1, 5, 1]), jnp.array([3, 0, 2, 1]), count_neighbours(4)
    found, index = [], 0
    while (hit := jax.jit(choose_neighbour)(index, stop, below, above))[0] < stop:
        found.append(tuple(hit[1].tolist()))
        index = int(hit[0]) + 1
    changes = itertools.product([0, 1], [-1, 0], [-1, 0, 1], [-1, 0, 1])
    assert sorted(found) == [change for change in changes if 1 <= np.count_nonzero(change) <= 2]


@given(st.floats(-1e8, 1e8), st.floats(1e-6, 1e8), st.sampled_from([0, 0.3, 1]))
def test_probes_move_and_stay_inside_the_box(lower, width, place):
    box = Box.of(jaxpso.Problem(None, [lower, 0], [lower + width, 3], integer=[False, True]))
    point = jnp.clip(jnp.array([lower + place * width, round(3 * place)]), box.lower, box.upper)
    moved = np.diagonal(place_probes(box, point, forward_differences(1, 2)))
    assert ((box.lower <= moved) & (moved <= box.upper) & (moved != point)).all()
    assert abs(moved[1] - point[1]) == 1
