"""Standard errors of a least-squares fit, and the parameters that the data do not determine."""

from functools import cached_property

import numpy as np

from .._inputs import Array

_RANK = 1e-5  # a singular value this small, with columns of unit length, is within the error of the derivatives
_INVOLVED = 1e-2  # the least share that a parameter has in a direction which the data do not see
_FEW_ROWS = 4  # degrees of freedom, below which the outputs' covariance cannot be estimated
_EXACT = 1e-6  # a row's residual is not inflated in a direction where the fit leaves it less of its variance
_KINK_SHARE = 1e-4  # a kink is sought within this part of θ,
_KINK_ERRORS = 2.0  # or within this many standard errors, which the usual interval covers


class Uncertainty:
    """The linearised fit, given weighted slopes (rows, outputs, parameters) and residuals (rows, outputs)."""

    def __init__(self, slopes: Array, residuals: Array) -> None:
        rows, outputs, count = slopes.shape
        self._residuals = residuals
        lengths = np.linalg.norm(slopes, axis=(0, 1))
        lengths[lengths == 0] = 1.0
        U, values, Vt = np.linalg.svd(slopes.reshape(-1, count) / lengths, full_matrices=False)
        kept = values > _RANK * values[0]
        self.unidentified = 1 - (Vt[kept] ** 2).sum(axis=0) > _INVOLVED**2
        self._basis = U[:, kept].reshape(rows, outputs, kept.sum())
        self._inverse = Vt[kept].T / values[kept] / lengths[:, None]
        self._axes, roots, _ = np.linalg.svd(self._basis, full_matrices=False)
        self._leverages = roots**2  # the eigenvalues of each row's block of the hat matrix
        self.has_few_rows = outputs > 1 and rows - self._leverages.max(axis=1, initial=0.0).sum() < _FEW_ROWS

    @cached_property
    def _variance(self) -> float:
        """That of an error, if all are independent and of one size."""
        freedom = self._residuals.size - self._basis.shape[2]
        return float(np.sum(self._residuals**2) / freedom) if freedom > 0 else np.nan

    def _correlated_variances(self) -> Array:
        """Return the parameters' variances, with one covariance for the outputs of a row.

        It is that of the residuals, each inflated by (I − H)^(−1/2) for what the fit took from it. It is not shrunk:
        only its products with the slopes count, and those are estimated well from few rows.
        """
        left = 1 - self._leverages
        gains = np.where(left > _EXACT, np.maximum(left, _EXACT) ** -0.5 - 1, 0.0)
        along = np.einsum("roa,ro->ra", self._axes, self._residuals)
        inflated = self._residuals + np.einsum("roa,ra->ro", self._axes, gains * along)
        root = np.linalg.qr(inflated, mode="r")
        return np.mean(np.sum((root @ (self._basis @ self._inverse.T)) ** 2, axis=1), axis=0)

    def standard_errors(self) -> Array:
        """Return infinity for a parameter that is not identified, and NaN if no degree of freedom is left."""
        variances = self._variance * np.sum(self._inverse**2, axis=1)
        if self._residuals.shape[1] > 1 and self._variance > 0:
            variances = np.maximum(self._correlated_variances(), self.has_few_rows * variances)
        return np.where(self.unidentified, np.inf, np.sqrt(variances))

    def weakest_step(self, scaling: Array) -> Array:
        """Return a short step in the direction of θ that the data determine least."""
        if not self._inverse.size:
            return np.zeros(scaling.size)
        step = self._inverse[:, -1]
        deviation = np.sqrt(np.nan_to_num(self._variance))
        return step * max(_KINK_SHARE / np.abs(step / scaling).max(), _KINK_ERRORS * deviation)
