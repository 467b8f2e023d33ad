"""Polynomial models of the functions around a point, fitted to the evaluations so far.

Each is the mean of a Gaussian process whose prior is on the coefficients of a Taylor series. With
too few points it is the interpolant whose coefficients are least, as in Powell's methods, and it
also says how far it may be wrong. Each function takes the prior under which its values are the
most likely, so one that is linear, or separable, is soon known exactly.
"""

from typing import NamedTuple

import numpy as np

_DEGREE = 4
_POWERS = np.arange(1, _DEGREE + 1)
# All tuned on CEC 2006. This share of each point's variance is added, to keep the matrix regular.
_NUGGET = 1e-13
# The priors' scales run from a multiple of the trust radius up to the longest, in `_SCALES` steps.
_LONGEST_SCALE, _LEAST_RADII_IN_A_SCALE, _SCALES = 3.0, 2.0, 4
# Their couplings, and their noises as shares of the trust radius.
_NEARLY_SEPARABLE, _COUPLED = 0.03, 0.5
_NOISE_IN_RADII = 0.01, 0.2


class Prior(NamedTuple):
    """What is expected of a function.

    Attributes:
        degree: of its polynomial. Above two, it has a remainder of higher degree too.
        scale: the distance at which terms of each degree are equally large.
        coupling: the variance of its terms in several variables, relative to those in one.
        noise: the distance over which its slope changes it as much as its noise does.
    """

    degree: int
    scale: float = 1.0
    coupling: float = 0.0
    noise: float = 0.0

    @property
    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """For each power, the variances of the terms in one variable, and in several."""
        alone = (self.degree >= _POWERS) / self.scale ** (2.0 * _POWERS)
        return alone, alone * (_POWERS > 1) * self.coupling ** (_POWERS / 2)

    def covariances(self, products: np.ndarray) -> np.ndarray:
        """Return the covariances of some pairs of points, from their `_products`."""
        return np.tensordot(np.concatenate(self.variances), products, 1)

    def remainder(self, steps: np.ndarray) -> np.ndarray:
        """Return the variance of the terms of higher degree, at each of these rows."""
        squares = (steps**2).sum(axis=1) / self.scale**2
        return (self.degree > 2) * (self.coupling**0.5 * squares) ** (_DEGREE + 1)


def _products(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each pair of rows `x` and `y`: `sum((x * y)**k)` for each power, then `(x @ y)**k`."""
    alone = _powers(rows) @ _powers(others).transpose(0, 2, 1)
    return np.concatenate([alone, _powers(alone[0])])


def _powers(array: np.ndarray) -> np.ndarray:
    """Return the array to each of the powers, along a new first axis."""
    square = array * array
    return np.array([array, square, square * array, square * square])


def _priors(points: int, variables: int, radius: float, rounding: float) -> list[Prior]:
    """Return the priors to compare.

    A simple one needs more points than it has terms, to test it.
    """
    can_test_linear, can_test_separable = points > variables, points > 2 * variables
    priors = []
    if can_test_linear:
        priors.append(Prior(1))
    if can_test_separable:
        priors.append(Prior(2))
    if can_test_linear:
        priors += [Prior(2, coupling=each) for each in (_NEARLY_SEPARABLE, _COUPLED)]
    scales = np.geomspace(_LEAST_RADII_IN_A_SCALE * radius, _LONGEST_SCALE, _SCALES)
    priors += [Prior(_DEGREE, s, c) for s in scales for c in (_NEARLY_SEPARABLE, _COUPLED)]
    if can_test_separable:
        noises = (share * radius for share in _NOISE_IN_RADII)
        priors += [Prior(_DEGREE, scales[-2], _COUPLED, noise) for noise in noises]
    return [prior._replace(noise=max(prior.noise, rounding)) for prior in priors]


class _Posterior:
    """The process of one prior, given the changes in some functions at these steps."""

    def __init__(
        self, prior: Prior, steps: np.ndarray, products: np.ndarray, changes: np.ndarray
    ) -> None:
        from scipy.linalg import cholesky, solve_triangular

        # The centre's own noise is in every change.
        noise = (prior.noise / prior.scale) ** 2
        matrix = prior.covariances(products) + noise + np.diag(prior.remainder(steps) + noise)
        self.prior, self.sizes = prior, np.sqrt(np.diag(matrix))
        matrix = matrix / np.outer(self.sizes, self.sizes) + _NUGGET * np.eye(len(steps))
        self._factor = cholesky(matrix, lower=True, check_finite=False)
        self._solve = lambda right, trans=0: solve_triangular(
            self._factor, right, trans, lower=True, check_finite=False
        )
        self._whitened = self.whiten(changes)
        self.amplitudes = np.sqrt((self._whitened**2).mean(axis=0))
        log_size = np.log(np.diag(self._factor) * self.sizes).mean()
        self.log_likelihoods = -log_size - np.log(self.amplitudes + np.finfo(float).tiny)

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """Columns over the points, in coordinates in which those are independent."""
        return self._solve(columns / self.sizes[:, None])

    def weights(self, functions: np.ndarray) -> np.ndarray:
        """For some of the functions, the factor on each point's covariance in the mean."""
        return (self._solve(self._whitened[:, functions], 1) / self.sizes[:, None]).T


class Models:
    """Models of the changes in some functions, away from a centre.

    Args:
        steps: from the centre to some other points, as rows.
        changes: in the functions there, one in each column.
        radius: that of the trust region.
        rounding: the least step that the working precision resolves.
    """

    def __init__(
        self, steps: np.ndarray, changes: np.ndarray, radius: float, rounding: float
    ) -> None:
        self._steps, products = steps, _products(steps, steps)
        # Brought to one size, so that their squares cannot overflow.
        self._sizes = abs(changes).max(axis=0) + np.finfo(float).tiny
        posteriors = []
        for prior in _priors(len(steps), steps.shape[1], radius, rounding):
            try:
                posteriors.append(_Posterior(prior, steps, products, changes / self._sizes))
            except np.linalg.LinAlgError:
                continue
        likelihoods = np.nan_to_num([each.log_likelihoods for each in posteriors], nan=-np.inf)
        self._posteriors, self._chosen = posteriors, likelihoods.argmax(axis=0)

        # By power and function: the coefficients of the variables, and of the steps' directions.
        self._alone = np.zeros((_DEGREE, changes.shape[1], steps.shape[1]))
        self._coupled = np.zeros((_DEGREE, changes.shape[1], len(steps)))
        for posterior, functions in self._groups():
            weights = posterior.weights(functions) * self._sizes[functions, None]
            alone, coupled = (each[:, None, None] for each in posterior.prior.variances)
            self._alone[:, functions] = alone * (weights @ _powers(steps))
            self._coupled[:, functions] = coupled * weights

    def _groups(self) -> list[tuple[_Posterior, np.ndarray]]:
        """Return each posterior that some functions have taken, and their indices."""
        numbers = np.unique(self._chosen)
        return [(self._posteriors[n], np.flatnonzero(self._chosen == n)) for n in numbers]

    def changes(self, steps: np.ndarray) -> np.ndarray:
        """Return the predicted changes at some rows of steps, with a column for each function."""
        alone = _powers(steps) @ self._alone.transpose(0, 2, 1)
        coupled = _powers(steps @ self._steps.T) @ self._coupled.transpose(0, 2, 1)
        return (alone + coupled).sum(axis=0)

    def jacobian(self, step: np.ndarray) -> np.ndarray:
        """Return the models' slopes at one step, with a row for each function."""

        def summed(coefficients: np.ndarray, bases: np.ndarray) -> np.ndarray:
            slopes = _POWERS[:, None] * np.vstack([np.ones_like(bases), _powers(bases)[:-1]])
            return (coefficients * slopes[:, None]).sum(axis=0)

        return summed(self._alone, step) + summed(self._coupled, self._steps @ step) @ self._steps

    def errors(self, steps: np.ndarray) -> np.ndarray:
        """Return the standard deviations of `changes`."""
        errors = np.zeros((len(steps), len(self._chosen)))
        for posterior, functions in self._groups():
            spreads = np.sqrt(np.maximum(np.diag(self._covariances(posterior, steps)), 0))
            errors[:, functions] = np.outer(
                spreads, (posterior.amplitudes * self._sizes)[functions]
            )
        return errors

    def covariances(self, function: int, steps: np.ndarray) -> np.ndarray:
        """Give the covariances of one function's changes at some rows of steps, up to a factor."""
        return self._covariances(self._posteriors[self._chosen[function]], steps)

    def _covariances(self, posterior: _Posterior, steps: np.ndarray) -> np.ndarray:
        prior = posterior.prior
        explained = posterior.whiten(prior.covariances(_products(self._steps, steps)))
        before = prior.covariances(_products(steps, steps)) + np.diag(prior.remainder(steps))
        return before - explained.T @ explained
