"""Identify x+ = A x + B u + F d + offset by least squares, with simultaneous bounds on A and B.

The standard errors come from a jackknife that leaves out one run, or one long block of a run, at a
time, so they allow for any correlation within it. See docs/field-logs.md.
"""

import numpy as np
from scipy.special import ndtr, stdtrit

from ..arrays import Array, Indices, frozen
from ..errors import InputError
from ..trajectories import Trajectories
from .definition import Fit, Model

UNKNOWN = 100.0  # the error bound, in standard deviations, on an entry that the data say nothing about
_NULL = 1e-9  # an eigenvalue of the regressors' correlation matrix below this counts as zero
_MAX_BLOCKS = 400
_ENOUGH_RUNS = 10  # counted so that one long run among short ones is about one


def fit_model(data: Trajectories, confidence: float) -> tuple[Model, Fit, list[str]]:
    """The model, the rest of the fit, and warnings."""
    n, m = len(data.states), len(data.inputs)
    rows = data.transitions()
    count, width = len(rows), len(data.columns)
    if count < 2 * (width + 1):
        raise InputError(
            f"model.fit needs at least {2 * (width + 1)} steps for {width} columns; the log has {count}"
        )
    # Regressors and targets as rows, standardised. The last regressor is the constant.
    Z = np.ones((width + 1, count))
    Y = np.empty((n, count))
    for column in range(width):
        Z[column] = data.values[:, column].take(rows)
    for column in range(n):
        Y[column] = data.values[1:, column].take(rows)
    mean, spread = Z[:-1].mean(axis=1), Z[:-1].std(axis=1)
    constant = spread <= 1e-12 * np.abs(mean)
    spread[constant] = np.maximum(np.abs(mean[constant]), 1.0)
    Z[:-1] -= mean[:, None]
    Z[:-1] /= spread[:, None]
    Y -= mean[:n, None]
    Y /= spread[:n, None]

    gram, moment = Z @ Z.T, Z @ Y.T
    inverse = np.linalg.pinv(gram, _NULL, hermitian=True)
    estimate = inverse @ moment
    Y -= estimate.T @ Z  # now the residuals
    power = np.einsum("st,st->s", Y, Y)
    lagged = np.einsum("st,st,t->s", Y[:, 1:], Y[:, :-1], np.diff(rows) == 1)
    autocorrelation = np.where(power > 1e-20 * count, lagged / np.maximum(power, 1e-300), 0)

    edges = _block_edges(np.repeat(data.runs, data.lengths - 1), float(autocorrelation.max()))
    blocks = [slice(a, b) for a, b in zip(edges[:-1], edges[1:], strict=True)]
    grams = np.array([Z[:, block] @ Z[:, block].T for block in blocks])
    moments = np.array([Z[:, block] @ Y[:, block].T for block in blocks]) + grams @ estimate
    left_out = np.linalg.pinv(gram - grams, _NULL, hermitian=True) @ (moment - moments)
    shares = np.diagonal(inverse @ grams @ inverse, axis1=1, axis2=2)  # each block's part in each variance
    errors = _simultaneous_bounds((left_out - estimate)[:, : n + m], shares[:, : n + m], confidence)
    unknown = np.diag(inverse @ gram)[: n + m] < 1 - 1e-4
    errors[unknown] = UNKNOWN

    units = spread[:n, None] / spread
    gains, bounds = estimate[:-1].T * units, errors.T * units[:, : n + m]
    offset = mean[:n] + spread[:n] * estimate[-1] - gains @ mean
    model = Model(*map(frozen, (gains[:, :n], gains[:, n : n + m], bounds[:, :n], bounds[:, n:])))
    residual_std = frozen(spread[:n] * np.sqrt(power / count))
    fit = Fit(
        frozen(offset),
        frozen(gains[:, n + m :]),
        confidence,
        count,
        len(blocks),
        residual_std,
        frozen(autocorrelation),
    )
    return model, fit, _warnings(data, gram[:-1, :-1] / count, constant, unknown, fit)


def _block_edges(runs: Indices, autocorrelation: float) -> Indices:
    """Whole runs if there are enough of them, and otherwise blocks that outlast the residuals' memory."""
    count = len(runs)
    bounds = np.concatenate([[0], np.flatnonzero(np.diff(runs)) + 1, [count]])
    lengths = np.diff(bounds)
    # The usual cube-root length of a block, grown by the memory of a first-order autoregression.
    memory = 2 * autocorrelation / max(1 - autocorrelation**2, 1e-9)
    target = np.clip((count * max(memory, 1) ** 2) ** (1 / 3), count / _MAX_BLOCKS, max(count / 10, 1))
    if count**2 >= _ENOUGH_RUNS * (lengths**2).sum():
        target = count
    parts = np.maximum(lengths // target, 1).astype(np.intp)
    part = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    starts = np.repeat(bounds[:-1], parts) + part * np.repeat(lengths, parts) // np.repeat(parts, parts)
    return np.append(starts[:: 1 + len(starts) // (_MAX_BLOCKS + 1)], count)


def _simultaneous_bounds(shifts: Array, shares: Array, confidence: float) -> Array:
    """Half-widths that hold for all entries at once. `shifts` is indexed [block left out, regressor, state]."""
    blocks = len(shifts)
    length = np.sqrt((shifts**2).sum(axis=0))
    # The level that each entry needs, given how the entries move together: the largest of correlated normals.
    directions = (shifts / np.maximum(length, 1e-300)).reshape(blocks, -1)
    factor = np.linalg.qr(directions, mode="r")
    draws = np.random.default_rng(0).standard_normal((20_000, len(factor))) @ factor
    level = ndtr(np.quantile(np.abs(draws).max(axis=1), confidence))
    # Satterthwaite's degrees of freedom: few where a few blocks hold most of the information.
    effective = shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), 1e-300)
    quantile = stdtrit(np.maximum(effective - 1, 2), level)
    return np.asarray(quantile[:, None] * length * np.sqrt((blocks - 1) / blocks))


def _unexplained(correlation: Array, column: int, others: list[int]) -> float:
    """The share of a column's variance that the other columns leave unexplained."""
    cross = correlation[others, column]
    return float(
        1 - cross @ np.linalg.pinv(correlation[np.ix_(others, others)], _NULL, hermitian=True) @ cross
    )


def _warnings(
    data: Trajectories, correlation: Array, constant: np.ndarray, unknown: np.ndarray, fit: Fit
) -> list[str]:
    n, found = len(data.states), []
    for column, name in enumerate(data.states + data.inputs):
        kind = "state" if column < n else "input"
        others = [other for other in range(len(data.columns)) if other != column]
        effect = (
            "Its error bounds are set very wide, and are a placeholder rather than an estimate"
            if unknown[column]
            else "Its error bounds come out wide"
        )
        if constant[column]:
            found.append(
                f"{kind} {name!r} is constant in the log, so its effect is unknown. {effect}. Leave it out, or vary it"
            )
        elif column >= n and _unexplained(correlation, column, list(range(n))) < 0.01:
            found.append(
                f"input {name!r} follows the states almost exactly, as under pure feedback, so the log cannot "
                f"tell A from B. {effect}. Log again with a random signal added to it"
            )
        elif _unexplained(correlation, column, others) < (0.01 if column >= n else 1e-4):
            found.append(
                f"{kind} {name!r} is collinear with other columns, so their effects cannot be told apart. {effect}"
            )
    for name, value in zip(data.states, fit.autocorrelation, strict=True):
        if abs(value) > max(0.3, 3 / np.sqrt(fit.transitions)):
            found.append(
                f"the residuals of {name!r} are coloured (lag-1 autocorrelation {value:+.2f}). Least squares may then "
                "be biased, which the error bounds do not cover. A missing state or sensor noise is the usual "
                "cause; data.downsample often helps"
            )
    return found
