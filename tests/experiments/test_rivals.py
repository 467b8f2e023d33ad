import pytest

import jaxpso
from experiments.contest import RIVALS, Entry, play


@pytest.mark.parametrize("rival", RIVALS)
@pytest.mark.parametrize(
    ("constraints", "optimum"), [({}, 0), ({"inequality": lambda x: 1 - x.sum(keepdims=True)}, 0.5)]
)
def test_every_rival_solves_a_bowl_and_gets_no_credit_for_an_infeasible_point(
    rival, constraints, optimum
):
    def bowl():
        return jaxpso.Problem(lambda x: (x**2).sum(), [-2, -2], 3, **constraints)

    ends = play(Entry(rival, bowl, runs=1, budget=5000, target=optimum + 1e-4))
    assert optimum <= ends.median <= optimum + 1e-4 and ends.evals[0] < 5000
