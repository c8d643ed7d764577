"""What tuning gained over the best single shared p, in figures and in words."""

import math
from dataclasses import dataclass

from nomaemu.results.data import RunData

_NEGLIGIBLE_GAIN, _NEGLIGIBLE_FAIRNESS = 0.005, 0.02


@dataclass(frozen=True)
class SharedP:
    p: float
    geometric_mean_rate: float
    geometric_mean_rate_stderr: float
    jain_index: float


def tuned(result: RunData) -> bool:
    """Whether anything chose p for the rate, so that there is a gain to speak of."""
    summary = result.summary
    return summary.get("solved") == "optimum" or (result.learnt and not summary.get("traffic"))


def gain(result: RunData, shared: SharedP | None) -> tuple[float, float] | None:
    """The run's geometric-mean rate over the shared p's, less 1, and its standard error."""
    summary, rate = result.summary, result.geometric_mean_rate
    error = summary["geometric_mean_rate_stderr"] or 0.0
    if summary.get("score"):
        rate, error = summary["score"] * summary["optimal_geometric_mean_rate"], 0.0
    if shared is None or not shared.geometric_mean_rate or not rate > 0:
        return None
    errors = (
        error / rate,
        shared.geometric_mean_rate_stderr / shared.geometric_mean_rate,
    )
    ratio = rate / shared.geometric_mean_rate
    return ratio - 1, ratio * math.hypot(*errors)


def percent(value: float, error: float) -> str:
    if not error:
        return f"{100 * value:+.1f} %"
    digits = 1 if error >= 0.001 else 2 if error >= 0.0001 else 3
    return f"{100 * value:+.{digits}f} ± {100 * error:.{digits}f} %"


def verdict(result: RunData, shared: SharedP | None) -> str:
    if shared is None:
        return (
            "There is no comparison with a shared p: the run has no final rates, or is too large."
        )
    p = f"the best single shared p ({shared.p:.3g})"
    if (measured := gain(result, shared)) is None:
        return f"There is no ratio to {p}: at one of the two, some device was never decoded."
    value, error = measured
    figure = percent(value, error)
    if abs(value) < max(2 * error, _NEGLIGIBLE_GAIN):
        return f"Tuning gained nothing to speak of: {p} does as well ({figure})."
    if value < 0:
        return f"Tuning gained nothing here: {p} does better than this run ({figure})."
    before, after = shared.jain_index, result.summary["jain_index"]
    change = f"the Jain index from {before:.2f} to {after:.2f}"
    if after < before - _NEGLIGIBLE_FAIRNESS:
        fairness = (
            f" That costs fairness: it lowers {change}, as some devices gain far more than others."
        )
    elif after > before + _NEGLIGIBLE_FAIRNESS:
        fairness = f" It also raises {change}."
    else:
        fairness = ""
    return f"Tuning raised the geometric-mean rate by {figure.lstrip('+')} over {p}.{fairness}"
