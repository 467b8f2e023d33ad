"""The functions get what was written, and results and tables keep its order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Evaluation, Problem, black_box, minimize
from jaxpso.variables import Choice, Integer, Real

SWARM = {"algorithm": jaxpso.pso(size=10), "max_evals": 40}
WRAPS = [lambda problem: problem, black_box]


def unsorted(seen):
    def model(x, args):
        seen.add((*x, *x["shape"], *x["metal"], *args))
        limits = {"stress": x["rate"] - 2, "mass": -x["rate"]}
        return Evaluation(x["rate"], limits, aux={"z": x["rate"], "a": x["rate"]})

    metals = Choice({"tin": {"price": 1.0, "mass": 2.0}})
    variables = {"rate": Real(0, 1), "shape": {"w": Real(0, 1), "h": Real(0, 1)}, "metal": metals}
    return Problem(model, variables=variables, args={"time": 1.0, "load": 2.0})


WRITTEN = "rate", "shape", "metal", "w", "h", "price", "mass", "time", "load"
NAMES = ["rate", "shape.w", "shape.h", "metal", "stress", "mass", "aux.z", "aux.a"]


def in_order(text):
    places = [text.index(name) for name in NAMES]
    return places == sorted(places)


@pytest.mark.parametrize("wrap", WRAPS)
def test_dicts_keep_their_order_in_calls_results_tables_and_files(wrap, tmp_path):
    seen = set()
    result = minimize(wrap(unsorted(seen)), runs=2, log=True, **SWARM)
    assert seen == {WRITTEN}
    result.save(tmp_path / "r.npz")
    for each in result[0], result.best, jaxpso.load(tmp_path / "r.npz")[1]:
        assert (*each.x, *each.x["shape"], *each.x["metal"]) == WRITTEN[:7]
        assert in_order(str(each))
    result.save(tmp_path / "r.csv")
    assert in_order(" ".join(result.log.columns)) and in_order((tmp_path / "r.csv").read_text())


def test_so_they_do_through_a_transformation():
    seen = set()
    result = jax.jit(lambda problem: jaxpso.solve(problem, key=0, **SWARM))(unsorted(seen))
    assert seen == {WRITTEN} and list(result.x) == list(WRITTEN[:3])


def test_so_do_bounds_and_the_points_of_ask():
    state = jaxpso.init(Problem(None, {"b": 0, "a": 0}, 1), key=0, **SWARM)
    assert list(jaxpso.ask(state)) == ["b", "a"]


def test_the_order_does_not_change_the_search():
    def cost(x):
        return (x["a"] - 0.3) ** 2 + x["b"]

    first, second = (minimize(Problem(cost, dict.fromkeys(o, 0), 1), **SWARM) for o in ("ab", "ba"))
    assert first.x == second.x


@pytest.mark.parametrize(
    "options", [[1, 0.5], [True, 2], [5, 3 * 10**9], [2**53 + 1, 2**53 + 3], [(1, 2.0), (3.0, 4)]]
)
def test_a_black_box_gets_each_option_as_it_was_typed(options):
    seen = set()
    problem = Problem(lambda x: seen.add(repr(x)) or 0.0, variables=Choice(options))
    assert minimize(black_box(problem), **SWARM).x in options
    assert seen == set(map(repr, options))


def test_a_black_box_counts_with_an_integer():
    def cost(x):
        return len(range(x["n"])) + np.arange(9)[x["places"]].sum()

    problem = Problem(cost, variables={"n": Integer(1, 3), "places": Integer([0, 0], 1)})
    result = minimize(black_box(problem), jaxpso.pso(), max_evals=200)
    assert cost(result.x) == result.fun == 1


@pytest.mark.parametrize("wrap", WRAPS)
def test_scalar_bounds_take_the_shape_of_x0(wrap):
    problem = wrap(Problem(lambda x: jnp.sum((x - 1) ** 2), -5, 5))
    assert minimize(problem, x0=np.zeros(3), **SWARM).x.shape == (3,)


def test_the_error_for_an_unknown_option_is_short_and_safe():
    options = ["\x1b[2J" * 1000, *(f"part {i}" for i in range(20_000))]
    with pytest.raises(ValueError, match="and 19,989 more") as caught:
        minimize(black_box(Problem(lambda x: 0.0, variables=Choice(options))), x0="?" * 10_000)
    assert len(str(caught.value)) < 600 and "\x1b" not in str(caught.value)
