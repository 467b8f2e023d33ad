"""Finding a benchmark by name, and what holds for all of them."""

import jax
import numpy as np
import pytest
from support import computing_in

from jaxpso import suites


def test_suites_list_their_problems_in_order():
    assert suites.SUITES == ("cec2006", "parsopoulos", "cec2020", "cec2017")
    assert suites.names("cec2006") == tuple(f"g{i:02}" for i in range(1, 25))
    assert suites.names("Parsopoulos") == tuple(f"tp{i}" for i in range(1, 7))
    assert [len(suites.names(suite)) for suite in ("cec2020", "cec2017")] == [39, 28]
    assert suites.names() == sum(map(suites.names, suites.SUITES), ())


def test_every_problem_carries_its_name():
    assert tuple(suites.get(name).name.split()[0] for name in suites.names()) == suites.names()


def test_either_case_gives_the_same_object():
    assert suites.get("G07") is suites.get("g07")


@pytest.mark.parametrize(
    ("lookup", "typed", "meant"),
    [
        (suites.get, "g007", "g07"),
        (suites.best_known, "tp11", "tp1"),
        (suites.names, "cec206", "cec2006"),
    ],
)
def test_an_unknown_name_suggests_the_nearest(lookup, typed, meant):
    with pytest.raises(ValueError, match=f"did you mean '{meant}'"):
        lookup(typed)


def test_changing_a_best_known_point_does_not_change_the_next():
    suites.best_known("g12")[:] = 0
    np.testing.assert_array_equal(suites.best_known("g12"), [5, 5, 5])


@pytest.mark.parametrize("name", suites.names("cec2006") + suites.names("parsopoulos"))
def test_functions_work_in_float32(name):
    problem = suites.get(name)
    functions = [f for f in (problem.objective, problem.inequality, problem.equality) if f]
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper).astype(np.float32)
    doubles = [f(x.astype(np.float64)) for f in functions]
    with computing_in("float32"):
        singles = jax.jit(lambda x: [f(x) for f in functions])(x)
    for single, double in zip(singles, doubles, strict=True):
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, double, rtol=1e-3, atol=1e-4)


def test_only_cec_2017_has_a_size_to_choose():
    assert suites.get("c01", variables=10).lower.shape == (10,)
    with pytest.raises(ValueError, match="variables and data are for the problems of cec2017"):
        suites.get("g01", variables=10)


def test_a_suite_is_not_taken_for_a_misspelt_problem():
    with pytest.raises(ValueError, match=r"'cec2006' is a suite, not a problem: .* 'g01'"):
        suites.get("cec2006")
