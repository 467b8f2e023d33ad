"""The rules of every run, checked against a record of every call."""

import jax
import numpy as np

import jaxpso

# Bounds that float32 cannot hold, an integer variable, and a fixed one.
LOWER, UPPER = np.array([-1.1, -0.3, -2.5, 0.5]), np.array([0.1, 1.7, 3.5, 0.5])


def functions(xp, x):
    """The objective is NaN or minus infinity over half of the box, and a constraint NaN too."""
    objective = (x[0] - 1) ** 2 + (x[1] - 0.5) ** 2 + (x[2] - 1.3) ** 2
    objective = xp.where(x[0] < -0.8, xp.nan, xp.where(x[1] > 1.2, -xp.inf, objective))
    inequality = xp.stack([x[0] + x[1] - x[3], xp.where(x[2] < -1, xp.nan, -1.0)])
    return jaxpso.Evaluation(objective, inequality, x[1] - x[0] ** 2)


def awkward(xp, recorder):
    def objective(x):
        if xp is np:
            recorder.note(x)
        else:
            jax.debug.callback(recorder.note, x)
        return functions(xp, x)

    integer = [False, False, True, False]
    return jaxpso.Problem(objective, LOWER, UPPER, integer=integer, equality_tol=0.05)


class Recorder:
    def __init__(self):
        self.points = []

    def note(self, x):
        self.points.append(np.array(x, float))

    def check(self, result, max_evals, jacobians=False):
        """Exact `jacobians` are counted but call nothing."""
        jax.effects_barrier()
        points = np.array(self.points)
        assert ((points >= LOWER) & (points <= UPPER)).all()
        assert (points[:, 2] == points[:, 2].round()).all()
        assert result.evals <= max_evals
        charged = int(result.evals) - len(points)
        assert charged > 0 and charged % 4 == 0 if jacobians else charged == 0

        objective, inequality, equality = functions(np, points.T)
        violation = np.maximum(inequality, 0).sum(axis=0) + np.maximum(abs(equality) - 0.05, 0)
        usable = np.isfinite(objective) & ~np.isnan(violation)
        slack = 20 * np.finfo(result.fun.dtype).eps
        (own, *_) = np.flatnonzero((points == np.asarray(result.x)).all(axis=1))
        assert usable[own]
        assert abs(result.fun - objective[own]) <= slack
        assert abs(result.violation - violation[own]) <= slack
        np.testing.assert_allclose(result.inequality, inequality[:, own], atol=slack)
        assert result.feasible == (result.violation == 0)
        if result.feasible:
            inside = usable & (inequality[0] < -slack) & (abs(equality) < 0.05 - slack)
            assert (objective[inside] >= result.fun - slack).all()
        else:
            assert (violation[usable] >= result.violation - slack).all()
        return np.flatnonzero(usable & (violation == 0)), objective
