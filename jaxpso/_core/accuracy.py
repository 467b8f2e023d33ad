"""The solvers' numerical tolerances. Each is a power of the working precision's machine epsilon.

Powers of 1/2 and 1/3 are the textbook ones (Nocedal and Wright, "Numerical Optimization", section
8.1). The others are tuned on CEC 2006 and CEC 2020, in both precisions.
"""

import numpy as np

from jaxpso._core.layout import precision


class _Power:
    """Epsilon to some power, in the precision that is current when it is read."""

    def __init__(self, power: float) -> None:
        self._power = power

    def __get__(self, instance: object, owner: type) -> float:
        return float(np.finfo(precision()).eps) ** self._power


class Accuracy:
    """The tolerances. All are relative; the comments give their values in float64."""

    epsilon = _Power(1)  # 2e-16
    negligible = _Power(2)  # 5e-32: replaces a magnitude of zero.
    half_of_the_digits = _Power(1 / 2)  # 1e-8
    quarter_of_the_digits = _Power(1 / 4)  # 1e-4

    # Finite differences.
    forward_step = _Power(1 / 2)  # 1e-8
    central_step = _Power(1 / 3)  # 6e-6
    noise_above_rounding = _Power(0.75)  # 2e-12

    # SQP.
    least_decrease = _Power(0.8)  # 3e-13: a smaller one is not worth a step.
    least_decrease_if_infeasible = _Power(0.45)  # 9e-8: of the penalty, where no step is feasible.
    qp_feasibility = _Power(0.8)  # 3e-13: of the step's length.
    step_to_a_bound = _Power(0.75)  # 2e-12: a step that ends nearer than this ends on the bound.
    next_to_a_bound = _Power(0.4)  # 5e-7: a final point nearer than this is tried on the bound.
    repairable_violation = _Power(0.55)  # 2e-9
    remainder_of_a_long_decrease = _Power(0.3)  # 2e-5

    # The matrix-free solver, for large problems.
    least_margin = _Power(0.7)  # 1e-11: of a constraint whose gradient has a length of one.
    krylov_residual = _Power(0.6)  # 4e-10
    last_newton_step = _Power(0.45)  # 9e-8

    # The simplex method, on a scaled program.
    lp_feasibility = _Power(0.47)  # 4e-8
    lp_optimality = _Power(0.7)  # 1e-11
    lp_perturbation = _Power(0.55)  # 2e-9
    lp_integrality = _Power(0.38)  # 1e-6

    # The optimality conditions.
    near_a_constraint = _Power(1 / 3)  # 6e-6
    near_a_minimum = _Power(0.15)  # 4e-3

    # Progress of a run.
    improvement = _Power(0.6)  # 4e-10: two descents to one minimum differ by less.
    real_gain_in_objective = _Power(0.67)  # 3e-11
    real_gain_in_violation = _Power(0.4)  # 5e-7
