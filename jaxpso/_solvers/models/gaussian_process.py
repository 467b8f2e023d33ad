"""A model of one function over the whole box: a Gaussian process with Matérn's 5/2 kernel.

Each variable has its own length scale. Engineering's functions are often products of powers, so the
model may take the logarithms of positive variables, and a shifted logarithm of its values. All of
that, and the noise, is chosen by the marginal likelihood.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxpso._solvers.models.domain import Features

# The shifts of the logarithms, as multiples of the values' spread. The first is nearly linear.
_SHIFTS = np.array([1e3, 3, 1, 0.3, 0.1, 0.03, 0.01])
# A length scale's prior is log-normal: its median is this times the root of their number.
_USUAL_LENGTH, _DEVIATION_OF_LENGTHS = 0.5, 1.0
# So is that of the noise's variance, as a share of the function's.
_USUAL_NOISE, _DEVIATION_OF_NOISE, _LEAST_NOISE = 1e-6, 4.0, 1e-10
_MOST_ITERATIONS, _ACCURACY = 20, 1e-3
_FITS_REMEMBERED = 256


class Warp(NamedTuple):
    """The increasing map `sign * log(sign * (value - pole))`, whose pole lies beyond all values."""

    sign: np.ndarray
    pole: np.ndarray

    @classmethod
    def list_for(cls, values: np.ndarray) -> "Warp":
        """Return the warps to compare, along a last axis. Their poles lie on both sides."""
        least, most, middle = values.min(), values.max(), np.median(values)
        extent = (most - least) or abs(most) or 1.0
        # A pole next to several equal values would make them seem far likelier than they are.
        below, above = (
            _SHIFTS[0] * extent
            if _is_tied(values, end, extent)
            else max(abs(middle - end), 1e-6 * extent)
            for end in (least, most)
        )
        shifts = np.concatenate([_SHIFTS[:1] * extent, _SHIFTS[1:] * below, -_SHIFTS[1:] * above])
        # A pole must differ from every value, whatever their rounding.
        shifts += np.sign(shifts) * 4 * np.spacing(max(abs(least), abs(most)))
        return cls(np.sign(shifts), np.where(shifts > 0, least, most) - shifts)

    def apply(self, values: np.ndarray | float) -> np.ndarray:
        """Return the warped values."""
        return self.sign * np.log(self.sign * (values - self.pole))

    def undo(self, warped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, and their derivatives by the warped ones."""
        distance = np.exp(self.sign * warped)
        return self.pole + self.sign * distance, distance


def _is_tied(values: np.ndarray, end: float, extent: float) -> bool:
    return (abs(values - end) < 1e-9 * extent).sum() > 2


class Kernel(NamedTuple):
    """A process's hyperparameters.

    Attributes:
        weights: for each group of features, one over the square of its length scale.
        noise: its variance, as a share of the function's.
        is_logarithmic: which of the `Features` it uses.
    """

    weights: np.ndarray
    noise: float
    is_logarithmic: bool

    def scale(self, features: Features) -> np.ndarray:
        """Return the rows, in length scales."""
        rows = features.logarithmic if self.is_logarithmic else features.linear
        return rows * np.sqrt(self.weights)[features.groups]


def measure_distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the Euclidean distance between each of some rows and each of some others."""
    squares = -2 * rows @ others.T
    squares += (rows**2).sum(axis=1)[:, None]
    squares += (others**2).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def _correlate(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Matérn's correlations, and minus their derivatives by the squared distances."""
    scaled = 5**0.5 * distances
    decay = np.exp(-scaled)
    slopes = (1 + scaled) * decay
    return slopes + scaled * scaled * decay / 3, 5 / 6 * slopes


class Process:
    """The posterior of a function with these `values` at some points.

    Attributes:
        warp: the most likely of the `warps`. Predictions are of the warped function.
        cost: minus the logarithm of the likelihood.
    """

    def __init__(self, kernel: Kernel, features: Features, values: np.ndarray, warps: Warp) -> None:
        from scipy.linalg import lapack

        self.kernel, self._rows = kernel, kernel.scale(features)
        matrix, self._slopes = _correlate(measure_distances(self._rows, self._rows))
        np.fill_diagonal(matrix, 1 + kernel.noise)
        factor, failure = lapack.dpotrf(matrix, lower=True)
        if failure:
            raise np.linalg.LinAlgError
        self._whitening = lapack.dtrtri(factor, lower=True)[0]

        # For each warp, the constant mean and the variance at which the likelihood is greatest.
        warped, ones = warps.apply(values[:, None]), self._whitening.sum(axis=1)
        whitened = self._whitening @ (warped - warped[0])
        means = ones @ whitened / (ones @ ones)
        whitened -= np.outer(ones, means)
        variances = (whitened**2).mean(axis=0) + np.finfo(float).eps ** 2
        costs = len(values) / 2 * np.log(variances) + warps.sign * warped.sum(axis=0)
        best = costs.argmin()
        self.warp = Warp(warps.sign[best], warps.pole[best])
        self.cost = costs[best] + np.log(np.diag(factor)).sum()
        self._mean, self._deviation = means[best] + warped[0, best], variances[best] ** 0.5
        self._whitened = whitened[:, best]

    def _explain(self, features: Features) -> np.ndarray:
        """Return some points' correlations with the whitened values, as rows."""
        distances = measure_distances(self.kernel.scale(features), self._rows)
        return _correlate(distances)[0] @ self._whitening.T

    def believe(self, features: Features) -> float:
        """Add one point, whose value is taken to be the present mean there. Return that mean."""
        (explained,), noise = self._explain(features), self.kernel.noise
        rest = np.sqrt(max(1 - explained @ explained, 0) + noise)
        row = np.append(-explained @ self._whitening, 1) / rest
        self._whitening = np.vstack([np.pad(self._whitening, ((0, 0), (0, 1))), row])
        self._rows = np.vstack([self._rows, self.kernel.scale(features)])
        self._whitened = np.append(self._whitened, 0)
        return self._mean + explained @ self._whitened[:-1]

    def predict(self, features: Features) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation at some points, without the noise."""
        explained = self._explain(features)
        variances = np.maximum(1 - (explained**2).sum(axis=1), self.kernel.noise / len(self._rows))
        return self._mean + explained @ self._whitened, self._deviation * np.sqrt(variances)

    def differentiate_cost(self, groups: np.ndarray) -> np.ndarray:
        """Return the cost's gradient by the logarithms of the weights, and then of the noise."""
        factors = self._whitened @ self._whitening / self._deviation
        by_entry = (self._whitening.T @ self._whitening - np.outer(factors, factors)) / 2
        pulls, rows = by_entry * self._slopes, self._rows
        by_feature = 2 * (rows * (pulls @ rows)).sum(axis=0) - 2 * pulls.sum(axis=1) @ rows**2
        return np.append(np.bincount(groups, by_feature), self.kernel.noise * np.trace(by_entry))


def fit_kernel(features: Features, values: np.ndarray) -> Kernel:
    """Return the most probable hyperparameters. Those of recent arguments are remembered."""
    return _fit_kernel(len(values), *(array.tobytes() for array in (*features, values)))


@functools.lru_cache(_FITS_REMEMBERED)
def _fit_kernel(count: int, linear: bytes, logarithmic: bytes, groups: bytes, row: bytes) -> Kernel:
    from scipy.optimize import minimize

    rows = (np.frombuffer(each).reshape(count, -1) for each in (linear, logarithmic))
    features, values = (
        Features(next(rows), next(rows), np.frombuffer(groups, int)),
        np.frombuffer(row),
    )
    warps, scales = Warp.list_for(values), features.groups[-1] + 1
    # The parameters are logarithms, less their priors' means, in their priors' deviations.
    means = np.log([*[1 / (_USUAL_LENGTH**2 * scales)] * scales, _USUAL_NOISE])
    deviations = np.array([*[2 * _DEVIATION_OF_LENGTHS] * scales, _DEVIATION_OF_NOISE])

    def make_kernel(parameters: np.ndarray, is_logarithmic: bool) -> Kernel:
        *weights, noise = np.exp(means + deviations * parameters)
        return Kernel(np.array(weights), noise + _LEAST_NOISE, is_logarithmic)

    def cost(parameters: np.ndarray, is_logarithmic: bool) -> tuple[float, np.ndarray]:
        process = Process(make_kernel(parameters, is_logarithmic), features, values, warps)
        gradient = deviations * process.differentiate_cost(features.groups)
        return process.cost + parameters @ parameters / 2, gradient + parameters

    # It starts with much noise, since the likelihood is flat where there is little.
    start, bounds = np.append(np.zeros(scales), 1), [(-4, 3.5)] * (scales + 1)
    options = {"maxiter": _MOST_ITERATIONS, "ftol": _ACCURACY}
    found = {
        flag: minimize(cost, start, (flag,), "L-BFGS-B", True, bounds=bounds, options=options)
        for flag in sorted({False, linear != logarithmic})
    }
    is_logarithmic = min(found, key=lambda flag: found[flag].fun)
    return make_kernel(found[is_logarithmic].x, is_logarithmic)
