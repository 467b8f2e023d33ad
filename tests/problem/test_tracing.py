"""An edit is always seen, and other numbers compile nothing."""

import copy
import gc
import operator
import pickle
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import made_result

import jaxpso
from jaxpso import Problem, constraints, plots
from jaxpso._jax import cache
from jaxpso._jax.program import Trace

SWARM = {"algorithm": jaxpso.pso(size=20), "max_evals": 4000}
CENTRE = 0.0
MODEL, TABLE = types.SimpleNamespace(centre=0.0), np.zeros(2)


def trace(function, x):
    return Trace(function, x).program()


def fingerprint(function, x):
    return Trace(function, x).make_fingerprint()


def edit(value):
    global CENTRE
    CENTRE = MODEL.centre = TABLE[1] = value


def halfway(carry, _):
    return carry - CENTRE / 2, None


@jax.jit
def jitted(x):
    return x - CENTRE


OFFSETS = {
    "global": lambda x: x - CENTRE,
    "attribute": lambda x: x - MODEL.centre,
    "array": lambda x: (x * np.array([0, 1]) - TABLE).sum(),
    "scan": lambda x: jax.lax.scan(halfway, x, length=2)[0],
    "jit": jitted,
    "checkpoint": jax.checkpoint(lambda x: x - CENTRE),
}


@pytest.mark.parametrize("where", OFFSETS)
def test_minimize_sees_an_edit(where):
    problem = Problem(lambda x: OFFSETS[where](x) ** 2, -5, 5)
    for value in 1.0, 3.0, 1.0:
        edit(value)
        assert jaxpso.minimize(problem, **SWARM).x == pytest.approx(value, abs=1e-4)


def test_every_front_door_sees_an_edit():
    problem = Problem(lambda x: x @ x, [-5, -5], 5, inequality=lambda x: CENTRE - x[0])
    for value in 1.0, 3.0:
        edit(value)
        solved = jaxpso.solve(problem, key=0, **SWARM)
        refined = jaxpso.refine(problem, made_result(0.0, x=np.array([4.0, 4.0])))
        study = jaxpso.compare({"pso": SWARM["algorithm"]}, problem, runs=1, max_evals=4000)
        for result in solved, refined, study.results["problem"]["pso"][0]:
            np.testing.assert_allclose(result.x, [value, 0], atol=0.01)
        assert jaxpso.optimality(problem, refined).inequality == pytest.approx(2 * value)
        assert problem.evaluate(np.zeros(2)).inequality == value
        (edge,) = plots.plane(problem, resolution=20).collections[-1].get_paths()
        np.testing.assert_allclose(edge.vertices[:, 0], value)


def test_an_edit_to_a_part_of_ones_own_is_seen():
    class Biased(constraints.Penalty):
        def penalised(self, state, score):
            return abs(score.objective - CENTRE)

    for value in 1.0, 3.0:
        edit(value)
        algorithm = jaxpso.pso(size=20, handler=Biased())
        state = jaxpso.init(Problem(lambda x: x, -5, 5), algorithm, key=0, max_evals=1000)
        while not state.done:
            state = jaxpso.step(state)
        assert state.leader == pytest.approx(value, abs=0.01)


def test_a_checkpoint_is_refused_after_an_edit_that_its_sample_cannot_show(tmp_path):
    problem = Problem(lambda x: jnp.where(abs(x) < 1e-9, CENTRE, x**2), -5, 5)
    edit(1.0)
    jaxpso.minimize(problem, checkpoint=tmp_path / "c", **SWARM)
    edit(-1.0)
    with pytest.raises(ValueError, match="a number or an array in the functions"):
        jaxpso.minimize(problem, checkpoint=tmp_path / "c", **SWARM)


def test_init_fixes_the_problem_for_its_steps():
    edit(1.0)
    args = np.zeros(())
    problem = Problem(lambda x, a: (OFFSETS["array"](x) - CENTRE - a) ** 2, -5, 5, args=args)
    state = jaxpso.init(problem, key=0, **SWARM)
    edit(-2.0)
    args += 1
    while not state.done:
        state = jaxpso.step(state)
    assert state.result.x == pytest.approx(2, abs=1e-4)


def test_a_new_lambda_with_other_numbers_compiles_nothing(compilations):
    class Plain(constraints.FeasibilityRule):
        pass

    def solve(shift, weights):
        def objective(x):
            moved = jax.lax.fori_loop(0, 2, lambda i, x: x - shift / 2, x)
            return jax.nn.softplus(weights @ moved**2) + jnp.where(x[0] > 9, float(shift), 7)

        problem = Problem(objective, [-5, -5], 5, inequality=lambda x: -x.sum() - 2.0)
        return jaxpso.minimize(problem, jaxpso.pso(size=20, handler=Plain()), max_evals=4000)

    solve(0.5, np.array([3.0, 4.0]))
    compilations.clear()
    for shift in 0.0, 1.0, 2, 2.0:
        np.testing.assert_allclose(solve(shift, np.full(2, 1.0 + shift)).x, shift, atol=1e-3)
    assert compilations == []


def with_rule(kind, first, second):
    """Squaring, with a first and a second derivative of one's choice."""

    @jax.custom_jvp
    def slope(x):
        return first * x

    slope.defjvp(lambda x, dx: (slope(x[0]), second * dx[0]))
    square = kind(lambda x: x * x)
    if kind is jax.custom_jvp:
        square.defjvp(lambda x, dx: (square(x[0]), slope(x[0]) * dx[0]))
    else:
        square.defvjp(lambda x: (square(x), x), lambda x, dy: (slope(x) * dy,))
    return square


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_programs_are_told_apart_by_their_derivative_rules(kind):
    plain, again, *others = (
        trace(with_rule(kind, *slopes), 1.0)[0] for slopes in [(2, 2), (2, 2), (3, 2), (2, 3)]
    )
    assert plain == again and plain not in others


def test_programs_are_told_apart_by_callbacks_exponents_and_indices():
    functions = [lambda x, f=f: jax.pure_callback(f, x, x) for f in (np.sin, np.cos)]
    functions += [lambda x, p=p: x**p for p in (2, 3, 0.5, 1.5)]
    functions += [lambda x, i=i: jax.lax.dynamic_slice(x, [i], [1]) for i in (0, 1)]
    functions += [lambda x: x - x[::-1], lambda x: x[::-1] - x]
    assert len({trace(function, np.ones(2))[0] for function in functions}) == len(functions)
    assert fingerprint(lambda x: x + 0.0, 1.0) != fingerprint(lambda x: x + -0.0, 1.0)


@pytest.mark.parametrize("seed", range(3))
def test_a_program_computes_what_its_function_does(seed, precision):
    a, b, c = np.random.default_rng(seed).uniform(0.5, 2, 3).tolist()
    rows = np.random.default_rng(seed).normal(size=(4, 3))

    def function(x):
        def step(carry, row):
            return (carry[0] * a + row @ x, carry[1]), (carry[0] - b, row)

        (total, _), (path, _) = jax.lax.scan(step, (x[0], x), rows, reverse=True)
        grown = jax.lax.while_loop(lambda y: y < 9 * b + x[2], lambda y: y * (1 + c), abs(x[1]))
        chosen = jax.lax.switch(jnp.argmax(x), [jnp.sin, lambda y: a * y, lambda y: y**c], b)
        noise = jax.random.normal(jax.random.key(seed), dtype=np.float32) * np.float32(a)
        return total, path, grown, chosen, noise, jnp.linalg.solve(rows.T @ rows, x), c

    x = jnp.asarray(np.random.default_rng(seed).normal(size=3))
    program, numbers = trace(function, x)
    for found, expected in zip(program.run(numbers, x), function(x), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4 if precision == "float32" else 1e-7)


def test_a_model_that_two_functions_call_is_computed_once():
    def model(x):
        return jnp.exp(0.3 * x + np.array([1.0, 2.0]))

    program, numbers = trace(lambda x: (model(x).sum(), model(x).max()), np.ones(2))
    assert str(jax.make_jaxpr(program.run)(numbers, np.ones(2))).count(" exp") == 1


def test_the_cache_is_bounded_but_a_state_keeps_its_programs(compilations, compiler):
    state = jaxpso.step(jaxpso.init(Problem(jnp.cos, -5, 5), key=0, **SWARM))
    gc.collect()
    before = len(cache._ALIVE)
    for variant in range(100):
        cache.Cache(variant=variant).jit(jnp.cos)
    gc.collect()
    assert len(cache._ALIVE) <= before + cache._MOST_JITTED < 100
    compilations.clear()
    jaxpso.step(state)
    assert compilations == []


@pytest.mark.parametrize("objective", [operator.neg, None], ids=["traced", "ask and tell"])
def test_a_state_can_be_pickled_and_copied(objective):
    def advance(state):
        if objective:
            return jaxpso.step(state)
        return jaxpso.tell(state, jaxpso.Evaluation(jaxpso.ask(state)))

    state = advance(jaxpso.init(Problem(objective, -5, 5), key=0, **SWARM))
    for twin in pickle.loads(pickle.dumps(state)), copy.deepcopy(state):
        chex.assert_trees_all_equal(advance(twin).result, advance(state).result, strict=True)


@pytest.mark.parametrize(
    "edit", [lambda a: a[::-1], lambda a: -a, lambda a: a + np.array([0.1, 0.1])]
)
@pytest.mark.parametrize("wrap", [lambda f: f, jax.checkpoint, jax.jit])
def test_a_checkpoint_notices_an_edit_that_keeps_an_arrays_magnitude(edit, wrap, tmp_path):
    held = {"centre": np.array([0.3, -0.6])}
    well = wrap(lambda x: x @ x - jnp.exp(-1e6 * ((x - held["centre"]) ** 2).sum()))
    options = {"algorithm": jaxpso.pso(size=20), "max_evals": 40, "checkpoint": tmp_path / "c"}
    jaxpso.minimize(Problem(well, [-1, -1], 1), **options)
    held["centre"] = edit(held["centre"])
    with pytest.raises(ValueError, match="an array in the functions"):
        jaxpso.minimize(Problem(well, [-1, -1], 1), **options)
