"""The kinds of variable: what the functions get, and what comes back."""

import dataclasses
import enum
import itertools
import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from support import python

import jaxpso
from jaxpso import Evaluation, Problem
from jaxpso._problem.variables.kinds import Kind
from jaxpso.variables import Choice, Integer, Log, Permutation, Real, Simplex

METALS = {
    "steel": {"price": 3.0, "stiffness": 210.0},
    "pine": {"price": 2.0, "stiffness": 10.0},
    "titanium": {"price": 9.0, "stiffness": 110.0},
}
BLEND = np.array([0.5, 0.2, 0.3])
VARIABLES = {
    "metal": Choice(METALS),
    "rate": Log(1e-12, 1e-3),
    "order": Permutation(4),
    "blend": Simplex(3),
    "count": Integer(0, 9),
    "at": Real([-1, -1], 1),
}
START = {
    "metal": "titanium",
    "rate": 1e-5,
    "order": [2, 0, 3, 1],
    "blend": [0.2, 0.2, 0.6],
    "count": 7,
    "at": [0.5, 0.0],
}


def cost(x, xp=jnp):
    """It is 2 for pine, a rate of 1e-9, a falling order, the blend, a count of 3 and the origin."""
    misses = [xp.log10(x["rate"]) + 9, x["order"] - xp.arange(4)[::-1], x["blend"] - BLEND]
    return x["metal"]["price"] + sum(xp.sum(a**2) for a in [*misses, x["count"] - 3, x["at"]])


MIXED = Problem(cost, variables=VARIABLES)


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [True, False], ids=["traced", "black box"])
def test_the_default_solver_finds_every_kind_at_once(is_traced, tmp_path):
    problem = (
        MIXED if is_traced else jaxpso.black_box(MIXED.replace(objective=lambda x: cost(x, np)))
    )
    result = jaxpso.minimize(problem, x0=START, target=2 + 1e-9, max_evals=20_000)
    assert result.reason == "target" and result.choices == {"metal": "pine"}
    expected = {"metal": METALS["pine"], "rate": 1e-9, "order": np.arange(4)[::-1], "blend": BLEND}
    chex.assert_trees_all_close({name: result.x[name] for name in expected}, expected, rtol=1e-3)
    assert "pine" in str(result) and "stiffness" not in str(result)
    result.save(tmp_path / "result")
    loaded = jaxpso.load(tmp_path / "result")
    chex.assert_trees_all_equal(loaded, result)
    assert str(loaded) == str(result) and loaded.settings == result.settings


@dataclasses.dataclass
class Mesh:
    cells: int


class Scheme(enum.Enum):
    UPWIND = 1
    CENTRAL = 2


OBJECTS = {
    "mesh": Choice({"coarse": Mesh(10), "fine": Mesh(99)}),
    "scheme": Choice(Scheme),
    "word": Choice(["yes", None, [1, "a"], "=1+1"]),
    "size": Real(0, 1),
}


@pytest.mark.slow
def test_a_black_box_gets_any_object_and_the_result_gives_it_back(tmp_path):
    def simulate(x):
        assert any(x["mesh"] is mesh for mesh in OBJECTS["mesh"]._listed.objects)
        return -x["mesh"].cells + x["scheme"].value + (x["word"] != [1, "a"]) + x["size"]

    problem = jaxpso.black_box(Problem(simulate, variables=OBJECTS))
    result = jaxpso.minimize(problem, jaxpso.pso(), runs=2, max_evals=1000)
    best = result.best.x
    assert (best["mesh"], best["scheme"], best["word"]) == (Mesh(99), Scheme.UPWIND, [1, "a"])
    assert result.choices["mesh"].tolist() == ["fine", "fine"] and result.x["mesh"].shape == (2,)
    assert "UPWIND" in str(result[0])
    assert jaxpso.refine(problem, result).best.fun == pytest.approx(-98, abs=1e-9)

    # A file runs no code, so it keeps an object that is no literal by its name.
    result.save(tmp_path / "result")
    loaded = jaxpso.load(tmp_path / "result").best
    assert (loaded.x["mesh"], loaded.x["word"]) == ("fine", [1, "a"])
    again = jaxpso.minimize(problem, jaxpso.pso(), x0=loaded.x, max_evals=50)
    assert again.fun == loaded.fun

    state = jaxpso.init(Problem(None, variables=OBJECTS), jaxpso.pso(size=8), key=0)
    asked = jaxpso.ask(state)
    told = jaxpso.tell(state, Evaluation(np.array([-mesh.cells for mesh in asked["mesh"]])))
    assert told.result.x["mesh"] == told.leader["mesh"] == Mesh(99)


KINDS = st.sampled_from(
    [
        Real(-1, [1, 2]),
        Real(0, None),
        Integer(-2, 5),
        Log(1e-9, [1e-3, 1e20]),
        Choice([0.5, -4.0, 7.0]),
        Choice({"a": np.array([1.0, 2.0]), "b": np.array([0.0, 5.0])}),
        Permutation(1),
        Permutation(5),
        Simplex(1),
        Simplex(4),
    ]
)
TREES = st.one_of(
    KINDS, st.dictionaries(st.sampled_from("abc"), KINDS | st.tuples(KINDS, KINDS), min_size=1)
)


def is_valid(kind, value):
    if isinstance(kind, Choice):
        return any(np.array_equal(value, row) for row in kind._table)
    if isinstance(kind, Permutation):
        return value.dtype.kind == "i" and sorted(value) == list(range(kind.n))
    if isinstance(kind, Simplex):
        return (value >= 0).all() and abs(value.sum() - 1) < 1e-12
    is_whole = not isinstance(kind, Integer) or value % 1 == 0
    return is_whole and (kind.lower <= value).all() and (value <= kind.upper).all()


def random_search(evaluate, lower, upper, seed):
    random = np.random.default_rng(seed)
    while True:
        evaluate(random.uniform(lower - 1, upper + 1))


ALGORITHMS = [
    jaxpso.pso(size=8),
    jaxpso.deps(size=8),
    jaxpso.lshade(),
    jaxpso.cmaes(),
    jaxpso.external(random_search),
    jaxpso.hybrid(size=8),
]


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ALGORITHMS, ids=lambda each: type(each).__name__)
@settings(max_examples=2)
@given(variables=TREES)
def test_every_point_is_valid_and_the_result_loads_whole(algorithm, variables, tmp_path_factory):
    def objective(x):
        checked = jax.tree.map(is_valid, variables, x, is_leaf=lambda node: isinstance(node, Kind))
        assert jax.tree.all(checked), x
        return sum(
            np.cos(3 * np.arange(1, 1 + np.size(a)) * np.ravel(a)).sum() for a in jax.tree.leaves(x)
        )

    problem = jaxpso.black_box(Problem(objective, variables=variables))
    result = jaxpso.minimize(
        problem, algorithm, runs=2, max_evals=3000 if algorithm is ALGORITHMS[-1] else 300
    )
    assert objective(jax.device_get(result.best.x)) == result.best.fun
    path = tmp_path_factory.mktemp("saved") / "result"
    result.save(path)
    chex.assert_trees_all_equal(jaxpso.load(path), result)


@pytest.mark.parametrize("name", ["pso", "cmaes"])
def test_traced_points_are_valid_in_a_batch(name, precision):
    def faults(x):
        is_ordered = (jnp.sort(x["order"]) == jnp.arange(4)).all()
        is_in_bounds = (x["rate"] >= 1e-12) & (x["rate"] <= 1e-3) & (x["blend"] >= 0).all()
        # An invalid point would be the best by far.
        return cost(x) - 1e9 * ~(is_ordered & is_in_bounds & (abs(x["blend"].sum() - 1) < 1e-6))

    result = jaxpso.minimize(
        MIXED.replace(objective=faults), getattr(jaxpso, name)(), runs=4, max_evals=3000
    )
    assert (result.fun >= 2).all() and np.median(result.fun) < 6


def test_the_order_of_a_choices_options_changes_nothing():
    def best_of(options):
        problem = Problem(
            lambda x: jnp.sin(9 * x[0]) + x[1] ** 2, variables=[Choice(options), Real(-1, 1)]
        )
        return jaxpso.minimize(problem, jaxpso.pso(size=5), runs=8, max_evals=20)

    first, *others = map(best_of, itertools.permutations([0.3, 4.0, 1.5]))
    chex.assert_trees_all_equal(first, *others)


def test_whole_options_neither_overflow_nor_lose_their_use_as_indices(precision):
    options = {"algorithm": jaxpso.pso(size=20), "max_evals": 40}
    power = Problem(lambda n: -(n**5) * 10**-n, variables=Choice([3, 2, 10_000]))
    assert jaxpso.minimize(power, **options).x == 2
    lookup = Problem(lambda n: jnp.array([5.0, 1.0, 0.0, 2.0])[n], variables=Choice([0, 1, 3]))
    assert jaxpso.minimize(lookup, **options).x == 1


@pytest.mark.slow
def test_derivatives_are_in_the_users_own_terms():
    def solution(aim, rate, price):
        def objective(x):
            fit = ((x["blend"] - aim) ** 2).sum() + jnp.log(x["rate"] / rate) ** 2
            return fit + (x["size"] - x["price"]) ** 2 + x["price"]

        variables = {
            "blend": Simplex(3),
            "rate": Log(1e-12, 1),
            "price": Choice([5.0, price]),
            "size": Real(0, 9),
        }
        return jaxpso.solve(Problem(objective, variables=variables), key=0, max_evals=1500).x

    slopes = jax.jacfwd(solution, (0, 1, 2))(jnp.array([0.7, 0.5, -0.4]), 1e-8, 2.0)
    # The projection onto a simplex, whose last share is zero.
    projection = [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]]
    np.testing.assert_allclose(slopes["blend"][0], projection, atol=1e-6)
    np.testing.assert_allclose([slopes["rate"][1], slopes["price"][2], slopes["size"][2]], 1, 1e-6)


@pytest.mark.slow
def test_a_blends_multipliers_are_the_reduced_costs_of_its_unused_parts():
    prices = np.array([3.0, 1.0, 7.0])
    problem = Problem(lambda shares: prices @ shares, variables=Simplex(3))
    result = jaxpso.minimize(problem, max_evals=300)
    assert result.x.tolist() == [0, 1, 0]
    np.testing.assert_allclose(jaxpso.optimality(problem, result).lower, prices - 1, atol=1e-9)


def test_twelve_people_get_their_best_jobs():
    hours = np.random.default_rng(5).integers(1, 100, (12, 12)).astype(float)
    least = hours[optimize.linear_sum_assignment(hours)].sum()
    problem = Problem(
        lambda job: jnp.asarray(hours)[np.arange(12), job].sum(), variables=Permutation(12)
    )
    assert (jaxpso.minimize(problem, runs=5, target=least).fun == least).all()


def test_a_checkpoint_knows_its_options(tmp_path):
    def run(options):
        problem = jaxpso.black_box(Problem(lambda x: 1.0, variables=Choice(options)))
        return jaxpso.minimize(problem, jaxpso.pso(), max_evals=50, checkpoint=tmp_path / "saved")

    assert run(["a", "b"]).x == run(["b", "a"]).x
    with pytest.raises(ValueError, match="these differ: variables"):
        run(["a", "c"])


@pytest.mark.slow
def test_the_command_line_names_a_choice(tmp_path):
    file = tmp_path / "metal.py"
    file.write_text(
        "import jaxpso\n"
        "metal = jaxpso.variables.Choice({'steel': 3.0, 'pine': 1.0})\n"
        "problem = jaxpso.Problem(lambda x: x['metal'], variables={'metal': metal})"
    )
    words = "run", str(file), "--algorithm", "pso", "--max-evals", "50", "--json"
    assert json.loads(python("-m", "jaxpso", *words).stdout)["x"] == {"metal": "pine"}


def starting_at(**changes):
    return lambda: jaxpso.minimize(MIXED, x0=START | changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Log(0, 1), "Log: lower must be above zero"),
        (lambda: Log([1, -1], 2), "Log: lower must be above zero"),
        (lambda: Log(1, None), "Log: upper must be finite"),
        (lambda: Real(2, 1), "Real: lower is above upper"),
        (lambda: Choice([]), "Choice: options is empty"),
        (lambda: Choice("abc"), "Choice: options must be a list or a dict"),
        (lambda: Permutation(0), "n must be at least 1"),
        (lambda: Simplex(2.5), "n must be a whole number"),
        (lambda: Problem(cost, 0, variables=VARIABLES), "give variables or lower, not both"),
        (lambda: MIXED.replace(integer=True), "give variables or integer, not both"),
        (lambda: Problem(cost, variables={"a": (0, 1)}), r"but a\[0\] is 0"),
        (lambda: Problem(cost, variables={}), "variables is empty"),
        (lambda: Problem(cost, variables=Integer(0.2, 0.8)), "no whole number lies between"),
        (lambda: jaxpso.minimize(Problem(cost, variables=OBJECTS)), "options of mesh.*black_box"),
        (starting_at(order=[0, 1, 1, 3]), "x0 at order must be a permutation"),
        (starting_at(blend=[0.5, 0.5, 0.5]), "x0 at blend must be shares that add up to one"),
        (starting_at(metal="oak"), "x0 at metal must be an option of"),
        (starting_at(rate=0.0), "x0 must be within bounds.* at rate"),
        (starting_at(colour=1), "x0 must have the structure of variables"),
    ],
)
def test_mistakes_are_refused_by_name(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_several_starting_points_come_as_a_list_or_along_an_axis():
    other = START | {"metal": METALS["steel"], "count": 3}
    along_an_axis = {name: [START[name], other[name]] for name in START} | {
        "metal": ["titanium", "steel"]
    }
    for x0 in [START, other], along_an_axis:
        asked = jaxpso.ask(jaxpso.init(MIXED, jaxpso.pso(), key=0, x0=x0))
        assert asked["metal"]["price"][:2].tolist() == [9, 3] and asked["rate"][0] == 1e-5
        assert asked["order"][1].tolist() == START["order"]


def test_a_row_of_a_table_can_be_evaluated_and_started_from():
    variables = {"metal": Choice({"steel": {"density": 7.8}, "tin": {"density": 7.3}})}
    variables["volume"] = Real(1, 3)
    problem = Problem(lambda x: x["metal"]["density"] * x["volume"], variables=variables)
    row = pandas.Series({"metal": "tin", "volume": 2.0})
    assert problem.evaluate(row.to_dict()).objective == 14.6
    assert jaxpso.minimize(jaxpso.black_box(problem), x0=row, max_evals=1).fun == 14.6
