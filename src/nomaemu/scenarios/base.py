"""What every part of a scenario shares: its error and its strict table."""

from pydantic import BaseModel, ConfigDict


class ScenarioError(ValueError):
    """Bad input. The text names the file, the key or line, the value and the fix."""


class Table(BaseModel):
    """A TOML table: no unknown keys, no silent conversions, no NaN."""

    model_config = ConfigDict(
        extra="forbid",
        strict=True,
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,
    )
