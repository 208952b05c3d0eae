"""Identify x+ = A x + B u + F d + offset by least squares, with simultaneous bounds on A and B.

The standard errors come from a jackknife that leaves out one run, or one long block of a run, at a
time, so they allow for any correlation within it. See docs/field-logs.md.
"""

import numpy as np
from scipy.special import ndtr, stdtrit

from ..errors import InputError
from ..logs.trajectories import Trajectories
from ..problem.definition import Fit, Model
from ..support.arrays import Array, Indices, frozen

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
    mean, spread, constant = data.moments
    run_lengths = np.bincount(np.unique(data.runs, return_inverse=True)[1], data.lengths - 1).astype(np.intp)
    edges = _block_edges(run_lengths, 0.0)
    products, lagged = _products(data, rows, edges)
    total, Z, Y = products.sum(axis=0), slice(width + 1), slice(width + 1, None)
    gram, moment = total[Z, Z], total[Z, Y]
    inverse = np.linalg.pinv(gram, _NULL, hermitian=True)
    estimate = inverse @ moment
    residual = np.vstack([-estimate, np.eye(n)])  # from (regressors, next state) to the residual
    power = np.maximum(np.diag(residual.T @ total @ residual), 0)
    autocorrelation = np.where(
        power > 1e-12 * count, np.diag(residual.T @ lagged @ residual) / np.maximum(power, 1e-300), 0
    )
    if not np.array_equal(longer := _block_edges(run_lengths, float(autocorrelation.max())), edges):
        products = _products(data, rows, longer)[0]
    grams, moments = products[:, Z, Z], products[:, Z, Y]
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
        len(products),
        residual_std,
        frozen(autocorrelation),
    )
    return model, fit, _warnings(data, gram[:-1, :-1] / count, constant, unknown, fit)


def _products(data: Trajectories, rows: Indices, edges: Indices) -> tuple[Array, Array]:
    """Sums of v v' by block, and of v_k v_{k+1}' in all, for the standardised v = (row, 1, next state)."""
    (mean, spread, _), n, width = data.moments, len(data.states), len(data.columns)
    products, lagged = [], np.zeros((width + 1 + n,) * 2)
    for first, last in zip(rows[edges[:-1]].tolist(), rows[edges[1:] - 1].tolist(), strict=True):
        span = data.values[first : last + 3].T  # one step past the block, for the lagged sum
        v = np.ones((width + 1 + n, span.shape[1] - 1))
        np.subtract(span[:, :-1], mean[:, None], out=v[:width])
        np.subtract(span[:n, 1:], mean[:n, None], out=v[width + 1 :])
        if not (steps := data.leads_on[first : first + v.shape[1]]).all():
            v[:, ~steps] = 0
        own = v[:, : last + 1 - first]
        products.append(own @ own.T)
        lagged += v[:, :-1] @ v[:, 1:].T
    units = np.concatenate([spread, [1.0], spread[:n]])
    return np.array(products) / np.outer(units, units), lagged / np.outer(units, units)


def _block_edges(lengths: Indices, autocorrelation: float) -> Indices:
    """Whole runs if there are enough of them, and otherwise blocks that outlast the residuals' memory."""
    lengths = lengths[lengths > 0]
    count, bounds = int(lengths.sum()), np.concatenate([[0], np.cumsum(lengths)])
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
    """Half-widths that hold for all entries at once.

    `shifts` is indexed [block left out, regressor, state].
    """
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
                f"{kind} {name!r} is constant in the log, so its effect is unknown. "
                f"{effect}. Leave it out, or vary it"
            )
        elif column >= n and _unexplained(correlation, column, list(range(n))) < 0.01:
            found.append(
                f"input {name!r} follows the states almost exactly, "
                "as under pure feedback, so the log cannot "
                f"tell A from B. {effect}. Log again with a random signal added to it"
            )
        elif _unexplained(correlation, column, others) < (0.01 if column >= n else 1e-4):
            found.append(
                f"{kind} {name!r} is collinear with other columns, "
                f"so their effects cannot be told apart. {effect}"
            )
    for name, value in zip(data.states, fit.autocorrelation, strict=True):
        # The bounds shrink with the log and the bias does not, so in a long log a little colour matters.
        if abs(value) > max(0.05, 3 / np.sqrt(fit.transitions)):
            found.append(
                f"the residuals of {name!r} are coloured (lag-1 autocorrelation "
                f"{value:+.2f}). Least squares may then "
                "be biased, which the error bounds do not cover. "
                "A missing state or sensor noise is the usual "
                "cause; data.downsample often helps"
            )
    return found
