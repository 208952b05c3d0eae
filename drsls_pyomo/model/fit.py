"""Identify x+ = A x + B u + F d + offset by least squares, with any lags and delays. See docs/theory/models.md."""

from dataclasses import dataclass

import numpy as np

from ..core.dynamics import Dynamics
from ..core.uncertainty import Fit, Uncertainty
from ..errors import InputError
from ..support.arrays import Array, frozen
from .jackknife import UNKNOWN, Jackknife, block_edges, entry_bounds
from .regressors import Regressors, inverse_of

STEPS_PER_UNKNOWN = 2
MAX_REGRESSORS = 400  # the jackknife inverts a matrix of this order for each block


@dataclass(frozen=True, eq=False)
class Identification:
    """A fit, with the sums that its checks need. Those are in standard deviations."""

    dynamics: Dynamics
    fit: Fit
    uncertainty: Uncertainty
    jackknife: Jackknife
    coefficients: Array
    correlation: Array  # of the regressors
    variance: Array  # of each state's residual
    with_next: Array  # the covariance of each state's residual with the next step's regressors

    @property
    def regressors(self) -> Regressors:
        return self.jackknife.regressors

    def error_bounds(self) -> Array:
        """On each entry of [A B], at the fit's confidence."""
        modelled = self.regressors.modelled
        bounds = entry_bounds(self.uncertainty.replicates[..., :modelled], self.jackknife.freedoms, self.fit.confidence)
        return np.where(self.jackknife.unknown, UNKNOWN * self.regressors.units[:, :modelled], bounds)


def estimate(regressors: Regressors, confidence: float) -> Identification:
    data = regressors.data
    n = regressors.n
    width = regressors.width
    rows = np.flatnonzero(regressors.usable)
    count = len(rows)
    terms = f"{len(data.columns)} columns" + (f" and {regressors.lags} lags" if regressors.lags > 1 else "")
    if width > MAX_REGRESSORS:
        raise InputError(f"model.fit with {terms} is past the size limit of {MAX_REGRESSORS} unknowns a state")
    if count < STEPS_PER_UNKNOWN * width:
        raise InputError(f"model.fit needs at least {STEPS_PER_UNKNOWN * width} steps for {terms}; the log has {count}")
    steps = np.maximum(data.lengths - 1 - regressors.depth, 0)
    run_lengths = np.bincount(np.unique(data.runs, return_inverse=True)[1], steps).astype(np.intp)
    edges = block_edges(run_lengths, 0.0)
    products, lagged = regressors.products(rows, edges)
    total = products.sum(axis=0)
    Z = slice(width)
    Y = slice(width, None)
    gram = total[Z, Z]
    moment = total[Z, Y]
    inverse = inverse_of(gram)
    coefficients = inverse @ moment

    residual = np.vstack([-coefficients, np.eye(n)])  # from (regressors, next state) to the residual
    power = np.maximum(np.diag(residual.T @ total @ residual), 0)
    has_noise = power > 1e-12 * count
    autocorrelation = np.where(has_noise, np.diag(residual.T @ lagged @ residual) / np.maximum(power, 1e-300), 0)
    if not np.array_equal(longer := block_edges(run_lengths, float(autocorrelation.max())), edges):
        edges = longer
        products = regressors.products(rows, longer)[0]
    grams = products[:, Z, Z]
    moments = products[:, Z, Y]
    jackknife = Jackknife(
        regressors,
        shifts=inverse_of(gram - grams) @ (moment - moments) - coefficients,
        shares=np.diagonal(inverse @ grams @ inverse, axis1=1, axis2=2),
        unseen=np.eye(width) - inverse @ gram,
    )
    left_out = residual - np.pad(jackknife.shifts, ((0, 0), (0, n), (0, 0)))  # the same map, without each block
    unseen_power = np.einsum("bzs,bzs->s", left_out, products @ left_out)
    optimism = np.sqrt(np.where(has_noise, np.maximum(unseen_power / np.maximum(power, 1e-300), 1), 1))

    mean, spread, _ = data.moments
    gains = frozen(coefficients[:-1].T * regressors.units)
    fit = Fit(
        offset=frozen(mean[:n] + spread[:n] * coefficients[-1] - gains @ mean[regressors.reads[1]]),
        disturbance_gain=gains[:, regressors.modelled :],
        confidence=confidence,
        transitions=count,
        blocks=len(products),
        residual_std=frozen(spread[:n] * np.sqrt(power / count)),
        autocorrelation=frozen(autocorrelation),
    )
    with_next = has_noise[:, None] * (residual.T @ lagged)[:, Z] / count
    found = regressors.dynamics(gains), fit, jackknife.uncertainty(optimism), jackknife
    return Identification(*found, coefficients, gram / count, power / count, with_next)
