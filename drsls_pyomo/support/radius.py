"""How much room a small sample asks for. docs/theory/planning.md has the rule, and how often it was enough."""

from statistics import NormalDist

_WIDENING = 1.8  # over a normal error, since the tail, the level and the scatter are all estimated


def sampling_error(confidence: float) -> float:
    """In standard errors."""
    return _WIDENING * max(NormalDist().inv_cdf(confidence), 0.0)


def sample_margin(cover: float, beta: float, count: float, confidence: float) -> float:
    """For a CVaR limit, in standard deviations of what it limits.

    `count` forecast errors are known, and `cover` of them add up before an input can answer.
    """
    return float(sampling_error(confidence) * ((cover + 1 / beta) / count) ** 0.5)
