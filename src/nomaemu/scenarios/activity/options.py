"""The options of the built-in protocols, checked before any device sees them."""

import re
from typing import Any

from pydantic import Field, ValidationError

from nomaemu.scenarios.base import ScenarioError, Table
from nomaemu.scenarios.explain import explain_findings, suggest
from nomaemu.scenarios.schema import Dbm, Probability


class _Backoff(Table):
    window: float = Field(16, ge=1, le=1e12)
    factor: float = Field(2, ge=1, le=1000)
    max_window: float | None = Field(None, ge=1, le=1e15)


class _Tdma(Table):
    frame_slots: int | None = Field(None, ge=1, le=1_000_000)


class _AlohaQ(_Tdma):
    learning_rate: float = Field(0.1, gt=0, le=1)


class _PowerLevels(Table):
    levels_dbm: list[Dbm] = Field(min_length=1)


class _AgeThreshold(Table):
    threshold_slots: int | float = Field(ge=0, le=1e12)


class _Irsa(Table):
    frame_slots: int = Field(200, ge=1, le=1_000_000)
    degrees: dict[str, Probability] = Field({"2": 0.5, "3": 0.28, "8": 0.22}, min_length=1)


OPTIONS: dict[str, type[Table]] = {
    "backoff": _Backoff,
    "aloha-q": _AlohaQ,
    "power-levels": _PowerLevels,
    "age-threshold": _AgeThreshold,
    "tdma": _Tdma,
    "pseudo-bayesian": Table,
    "tree": Table,
    "irsa": _Irsa,
}
_MOST_REPLICAS = 1000


def _degrees(options: _Irsa, key: str) -> dict[str, float]:
    """In order, so that the order in which they were written changes no draw."""
    most = min(options.frame_slots, _MOST_REPLICAS)
    for degree in options.degrees:
        if not (re.fullmatch("[1-9][0-9]{0,6}", degree) and int(degree) <= most):
            raise ScenarioError(
                f"{key}.degrees: {degree!r} is no number of replicas. Use whole numbers from 1 to "
                f"{most:,}, as in degrees = {{ 2 = 0.5, 3 = 0.5 }}."
            )
    if abs((total := sum(options.degrees.values())) - 1) > 0.002:
        raise ScenarioError(f"{key}.degrees: the shares add up to {total:g}. Make that 1.")
    return {degree: options.degrees[degree] / total for degree in sorted(options.degrees, key=int)}


def check_options(algorithm: str, options: dict[str, Any], key: str) -> dict[str, Any]:
    """The options that `algorithm` takes. Those of another built-in protocol are passed over."""
    model = OPTIONS[algorithm]
    for name in options:
        if not any(name in other.model_fields for other in OPTIONS.values()):
            hint = suggest(name, model.model_fields) if model.model_fields else "Remove it."
            raise ScenarioError(f"{key}.{name}: unknown option of {algorithm}. {hint}")
    own = {name: value for name, value in options.items() if name in model.model_fields}
    if isinstance(degrees := own.get("degrees"), dict):
        own["degrees"] = {str(degree): share for degree, share in degrees.items()}
    try:
        checked = model.model_validate(own)
    except ValidationError as error:
        lines = explain_findings(error, model).splitlines()
        raise ScenarioError("\n".join(f"{key}.{line}" for line in lines)) from None
    if isinstance(checked, _Irsa):
        return {"frame_slots": checked.frame_slots, "degrees": _degrees(checked, key)}
    if "threshold_slots" in own:
        own["threshold_slots"] = round(own["threshold_slots"])
    return own
