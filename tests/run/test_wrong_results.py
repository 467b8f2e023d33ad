"""A result that is known to be wrong is an error, and a failure does not look like an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import so_far

import jaxpso
from jaxpso import Problem, black_box, minimize
from jaxpso._jax.indices import fold_constants
from jaxpso.variables import Integer

SWARM = {"algorithm": jaxpso.pso(size=20), "max_evals": 400}
PRICES = jnp.array([5.0, 3.0, 4.0])


def supplier(price):
    """The fourth supplier would be the best, if it had the third's price."""
    return Problem(lambda k: price(k.astype(int)) - 1.2 * k, variables=Integer(0, 3))


def in_a_loop(index):
    return jax.lax.fori_loop(0, 2, lambda _, total: total + PRICES[index] / 2, 0.0)


def dropped(index):
    return 4 + jnp.zeros(3).at[index].add(10.0).sum()


@pytest.mark.parametrize("price", [lambda k: PRICES[k], in_a_loop, dropped])
def test_an_index_past_the_end_at_the_answer_is_an_error_with_the_result(price):
    match = r"index in .* past the end of an array of shape \(3,\)"
    assert so_far(minimize, supplier(price), error=IndexError, match=match, **SWARM).x == 3


@pytest.mark.parametrize(
    ("price", "best"),
    [
        (lambda k: jnp.where(k < 3, PRICES[k], 99), 2),
        (lambda k: PRICES.at[k].get(mode="clip"), 3),
        (lambda k: PRICES[k] + 99 * (k > 2), 2),
    ],
    ids=["guarded", "meant", "not at the answer"],
)
def test_an_index_that_does_not_reach_the_answer_is_none(price, best):
    assert minimize(supplier(price), **SWARM).x == best


def test_a_fixed_index_that_a_scan_is_given_is_checked():
    def objective(x):
        index = jnp.int32(1) + 2
        return jax.lax.scan(lambda total, _: (total + x[index], None), 0.0, length=2)[0]

    traced = jax.make_jaxpr(objective)(np.zeros(3))
    folded = fold_constants(traced, [None])
    (operands,) = (known for each, known in folded if each.primitive.name == "dynamic_slice")
    assert operands[1] == 3
    with pytest.raises(IndexError):
        minimize(Problem(objective, [0] * 3, 1), **SWARM)


def test_one_wrong_instance_among_many_is_found():
    problem = Problem(lambda k, s: PRICES[k.astype(int)] - s * k, variables=Integer(0, 3), args=0.0)
    with pytest.raises(IndexError):
        minimize(problem, instances=np.array([0.0, 1.2, 0.0]), **SWARM)


def test_under_jit_such_a_run_has_failed():
    def run(discount):
        problem = Problem(lambda k: PRICES[k.astype(int)] - discount * k, variables=Integer(0, 3))
        return jaxpso.solve(problem, key=0, **SWARM)

    results = jax.jit(jax.vmap(run))(jnp.array([0.0, 1.2]))
    assert results.reason.tolist() == ["max_evals", "failed"]
    assert results.feasible.tolist() == [True, False]


@pytest.mark.parametrize(("doublings", "wraps"), [(40, False), (70, True)])
def test_an_integer_that_wraps_at_the_answer_is_an_error(doublings, wraps):
    def misfit(x):
        cells = jax.lax.fori_loop(0, doublings, lambda _, n: 2 * n, 3)
        return (x - cells / 2.0**doublings) ** 2

    if wraps:
        so_far(minimize, Problem(misfit, -5, 5), error=OverflowError, match="int64", **SWARM)
    else:
        assert minimize(Problem(misfit, -5, 5), **SWARM).x == pytest.approx(3, abs=0.01)


def test_frozen_draws_are_refused_where_no_plain_call_can_show_them():
    draws = np.random.default_rng(0)
    frozen = Problem(lambda x: (x - draws.normal()) ** 2, -5, 5)
    with pytest.raises(ValueError, match="tracing froze"):
        jax.jit(lambda key: jaxpso.solve(frozen, key=key, **SWARM))(jax.random.key(0))
    random = Problem(lambda x, key: (x - draws.normal() - jax.random.normal(key)) ** 2, -5, 5)
    with pytest.raises(ValueError, match="tracing froze"):
        minimize(random.replace(random=True), max_evals=2000)


@pytest.mark.parametrize("wrap", [lambda problem: problem, black_box])
def test_a_search_with_no_usable_point_has_failed_also_in_its_file(wrap, tmp_path):
    minimize(wrap(Problem(lambda x: x * np.nan, 0, 1)), **SWARM).save(tmp_path / "r.npz")
    assert jaxpso.load(tmp_path / "r.npz").reason == "failed"


@pytest.mark.parametrize("objective", [lambda x: -x, lambda x: -jnp.exp(x)])
def test_a_variable_that_runs_away_is_unbounded_for_its_own_instance(objective):
    instances = jaxpso.Instances(upper=np.array([1.0, np.inf]))
    result = minimize(Problem(objective, 0, 1), instances=instances, max_evals=5000)
    assert result.reason.tolist() == ["max_evals", "unbounded"]
    assert "unbounded" in str(result[1]).splitlines()[0]
