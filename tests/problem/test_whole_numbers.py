"""Whole numbers in `args` and `instances` give what they give in Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import computing_in

import jaxpso
from jaxpso import Problem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SWARM = {"algorithm": jaxpso.pso(size=20), "max_evals": 2000}
FORMULAS = {
    "a product past 32 bits": (lambda a: a["p"] * a["q"] ** 3 / 1e14, {"p": 10_000, "q": 3000}),
    "a product past 64 bits": (lambda a: a["p"] ** 4 / 1e24, {"p": 1_200_000}),
    "a negative power": (lambda a: 1000 * 10 ** -a["p"], {"p": 3}),
    "a number past 64 bits": (lambda a: a["p"] / 1e23, {"p": 6 * 10**22}),
}
IN_PYTHON = [2.7, 2.0736, 1, 0.6]


def nearest_to(formula, args):
    return Problem(lambda x, a: (x - formula(a)) ** 2, -5, 5, args=args)


@pytest.mark.parametrize(("name", "expected"), list(zip(FORMULAS, IN_PYTHON, strict=True)))
def test_arithmetic_is_pythons(name, expected, precision):
    found = jaxpso.minimize(nearest_to(*FORMULAS[name]), **SWARM)
    assert found.x == pytest.approx(expected, abs=1e-3)


def test_every_front_door_agrees():
    with computing_in("float32"):
        problem = nearest_to(*FORMULAS["a product past 32 bits"])
        state = jaxpso.init(problem, key=0, **SWARM)
        while not state.done:
            state = jaxpso.step(state)
        found = [
            state.result,
            jaxpso.solve(problem, key=0, **SWARM),
            jax.jit(lambda problem: jaxpso.solve(problem, key=0, **SWARM))(problem),
            jaxpso.refine(problem, state.result),
            jaxpso.minimize(jaxpso.black_box(problem), **SWARM),
        ]
    np.testing.assert_allclose([each.x for each in found], 2.7, atol=1e-3)


@pytest.mark.parametrize("wrap", [lambda problem: problem, jaxpso.black_box])
def test_a_later_instance_may_overflow_where_the_first_does_not(wrap, precision):
    problem = wrap(nearest_to(lambda side: side**3 / 1e21, 1))
    found = jaxpso.minimize(problem, instances=np.array([1, 10**7]), **SWARM)
    np.testing.assert_allclose(found.x, [0, 1], atol=1e-3)


def test_a_column_beyond_the_precision_is_converted():
    revenue = np.array([1, 2, 6]) * 10**9
    with computing_in("float32"):
        found = jaxpso.minimize(nearest_to(lambda a: (a / 1e9).mean(), revenue), **SWARM)
    assert found.x == pytest.approx(3, abs=1e-3)


def test_an_index_stays_one_beside_a_quantity_that_would_overflow(precision):
    args = {"rows": np.array([2, 0]), "row": 1, "table": np.array([0.5, 1, 2]), "span": 10**7}

    def formula(a):
        return a["table"][a["rows"]].sum() + a["table"][a["row"]] - a["span"] ** 3 / 1e21

    assert jaxpso.minimize(nearest_to(formula, args), **SWARM).x == pytest.approx(2.5, abs=1e-3)


def test_bits_that_do_not_fit_are_refused_by_name():
    problem = nearest_to(lambda a: (a["flags"] & 1).sum(), {"flags": np.array([2**40 + 1])})
    with computing_in("float32"), pytest.raises(ValueError, match=r"args\['flags'\] does not fit"):
        jaxpso.minimize(problem, **SWARM)


def test_a_float_beyond_the_precision_is_named():
    problem = nearest_to(lambda a: jnp.log10(a["mass"]) / 40, {"mass": 1e40})
    with computing_in("float32"), pytest.raises(ValueError, match=r"args\['mass'\] is beyond the"):
        jaxpso.minimize(problem, **SWARM)
