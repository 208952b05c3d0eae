"""The sizes and magnitudes that the solvers can take, and the refusals past them."""

from collections.abc import Iterator

import numpy as np

from ..core.dynamics import reads
from ..errors import InputError
from ..support.arrays import Array
from .feedback import Feedback
from .lowered import Lowered

MAX_GAINS = 10_000  # free entries of Phi_u; the structured solver factors a dense matrix of this order
MAX_SIGNALS = 2_000  # entries of y
MAX_INPUTS = 300  # entries of the stacked u
MAX_TERMS = 2_000_000  # samples x (entries of y + cost rows + constraint rows)
MAX_WINDOW_VALUES = 200_000_000  # numbers in all windows together
MAX_SHARP_UNKNOWNS = 15_000  # the gains, and the responses that the sharp bound reads
MAX_SHARP_VALUES = 200_000_000  # numbers that its LP holds over all samples
MAX_PYOMO_NONZEROS = 10_000_000

# HiGHS silently drops coefficients up to 1e-9, and every row once one reaches 1e15.
SMALLEST = 1e-9
LARGEST = 1e12


def free_gains(problem: Lowered) -> int:
    return problem.feedback.count(problem.n, problem.m, problem.horizon)


def check_horizon(n: int, m: int, horizon: int, feedback: Feedback | None) -> None:
    """Without a `feedback` only the signals are counted, which is all that limits a loop."""
    shorten = "horizon (data.downsample covers the same time in fewer steps), or use fewer columns"
    given = f"horizon = {horizon} with {n} states and {m} inputs gives"
    signals = n + (n + m) * horizon
    if signals > MAX_SIGNALS or (feedback and m * horizon > MAX_INPUTS):
        raise InputError(
            f"{given} {signals:,} signals and {m * horizon:,} input values, past the size limit of "
            f"{MAX_SIGNALS:,} and {MAX_INPUTS}, which [feedback] does not lift. Reduce {shorten}"
        )
    if feedback and (gains := feedback.count(n, m, horizon)) > MAX_GAINS:
        raise InputError(
            f"{given} {gains:,} free feedback gains, past the size limit of {MAX_GAINS:,}. Restrict them in "
            f"[feedback], with time_invariant = true, memory or reads. Or reduce {shorten}"
        )


def check_windows(count: int, n: int, m: int, horizon: int) -> None:
    if count * (n + m) * (horizon + 1) > MAX_WINDOW_VALUES:
        raise InputError(
            f"{count:,} windows are past the size limit of {MAX_WINDOW_VALUES:,} values; raise data.stride"
        )


def _terms_per_sample(problem: Lowered) -> int:
    cost = problem.cost
    return cost.W.shape[1] + len(cost.W) + len(cost.a) + sum(len(risk.d) for risk in problem.constraints)


def check_size(problem: Lowered) -> None:
    terms = _terms_per_sample(problem)
    if len(problem.samples) * terms > MAX_TERMS:
        raise InputError(
            f"{len(problem.samples):,} samples of {terms} terms each "
            f"are past the size limit of {MAX_TERMS:,} terms. "
            f"Set data.max_samples to at most {MAX_TERMS // terms}, or raise data.stride"
        )


def nonzeros(problem: Lowered) -> int:
    """Roughly how many coefficients the Pyomo model has."""
    n = problem.n
    m = problem.m
    T = problem.horizon
    dynamics = T * n * (n + m) * problem.model.lags
    return len(problem.samples) * (problem.feedback.entries(n, m, T) + dynamics + 4 * _terms_per_sample(problem))


def check_pyomo_size(problem: Lowered) -> None:
    check_size(problem)
    if nonzeros(problem) > MAX_PYOMO_NONZEROS:
        raise InputError(
            f"the Pyomo model would have about {nonzeros(problem):,} coefficients, past the size limit of "
            f"{MAX_PYOMO_NONZEROS:,}. Set data.max_samples, reduce horizon, or use the structured solver"
        )


def check_sharp_size(problem: Lowered, norm_entries: int) -> None:
    """For each sample, the structured solver holds a square matrix of pieces and a row of all unknowns."""
    order = free_gains(problem) + norm_entries
    pieces = len(problem.cost.a) + sum(len(risk.d) + 1 for risk in problem.constraints)
    if order > MAX_SHARP_UNKNOWNS:
        raise InputError(
            f"the sharp design has {order:,} unknowns, past the size limit of {MAX_SHARP_UNKNOWNS:,}; "
            "restrict the gains with [feedback], reduce horizon, or limit fewer columns"
        )
    width = pieces + problem.m * problem.horizon
    each = order + 4 * width**2 + pieces * _terms_per_sample(problem)
    if len(problem.samples) * each > MAX_SHARP_VALUES:
        raise InputError(
            f"{len(problem.samples):,} samples are past the size limit of the sharp design; "
            f"set data.max_samples to at most {MAX_SHARP_VALUES // each}, or reduce horizon"
        )


def _coefficients(problem: Lowered) -> Iterator[tuple[str, Array]]:
    yield from (("cost.Q or cost.R", problem.cost.W), ("cost.a", problem.cost.a))
    yield from ((f"constraint {risk.name!r}", risk.c) for risk in problem.constraints)


def check_magnitudes(problem: Lowered) -> None:
    """Refuse numbers, in scaled units, that an LP solver would drop or take for infinity."""
    scaled = problem.scaled
    model = scaled.model
    samples = scaled.samples
    advice = "Change its units" + (', or set data.scale = "std"' if scaled is problem else "")
    sizes = np.concatenate([np.abs(samples.states).max(axis=(0, 1)), np.abs(samples.inputs).max(axis=(0, 1))])
    sizes = sizes if samples.sizes is None else samples.sizes
    columns = [(f"column {name!r}", size) for name, size in zip(problem.states + problem.inputs, sizes, strict=True)]
    for key, values in (
        *columns,
        *((f"model.{key}", value) for key, value in model.arrays.items()),
        *_coefficients(scaled),
        *((f"constraint {risk.name!r}", risk.d) for risk in scaled.constraints),
        *((f"1/beta of constraint {risk.name!r}", 1 / risk.beta) for risk in scaled.constraints),
        ("x0", scaled.x0),
        ("cost.x_ref or cost.u_ref", scaled.cost.r),
        ("cost.b", scaled.cost.b),
        ("ambiguity.kappa", 0 if isinstance(scaled.kappa, str) else scaled.kappa),
        ("the residual x+ - A x - B u", scaled.residuals),
    ):
        if not (largest := np.abs(values).max(initial=0)) <= LARGEST:
            raise InputError(f"{key} reaches a magnitude of {largest:.3g}; LP solvers fail past {LARGEST:g}. {advice}")
    for key, size in columns:
        if 0 < size <= 10 * SMALLEST:
            raise InputError(f"{key} has a magnitude of only {size:.3g}, which LP solvers drop. {advice}")
    for key, matrix in _coefficients(scaled):
        rows = np.abs(matrix).max(axis=1, initial=0)
        if (tiny := rows[(rows > 0) & (rows <= SMALLEST)]).size:
            raise InputError(
                f"{key} has a row of magnitude {tiny[0]:.3g}, which LP solvers drop. Make it 0 or scale it up"
            )
    _check_dynamics(problem, sizes, advice)


def _check_dynamics(problem: Lowered, sizes: Array, advice: str) -> None:
    """Round-off such as 1e-17 is harmless. A small entry matters if its column is large, or it is all B has."""
    model = problem.scaled.model
    n = problem.n
    entries = np.abs(np.hstack([model.A, model.B]))
    first_input = model.A.shape[1]
    read = sizes[[channel for _, channel in reads(n, model.lags, model.delay)]]
    # A state that is always 0 gives no size to compare with, and nothing that it could lose.
    matters = (entries * read > 1e-6 * sizes[:n, None]) & (entries * read > SMALLEST)
    if problem.fit is None:
        faint = np.abs(model.B).reshape(-1, problem.m).max(axis=0) <= SMALLEST
        matters[:, first_input:] |= np.tile(faint, model.lags)
    for row, column in np.argwhere((entries > 0) & (entries <= SMALLEST) & matters):
        matrix, place = ("A", column) if column < first_input else ("B", column - first_input)
        raise InputError(
            f"model.{matrix}[{row + 1}][{place + 1}] has a magnitude of {entries[row, column]:.3g}, "
            f"which LP solvers drop. {advice}"
        )
