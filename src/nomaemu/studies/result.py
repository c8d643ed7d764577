"""`nomaemu.Result`: a run's data, with the report's charts as methods."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from nomaemu.results.data import TABLES, RunData
from nomaemu.results.rundir import read_run
from nomaemu.results.tables import data_frame
from nomaemu.scenarios.base import ScenarioError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(RunData):
    """A run's `summary.json`, and its tables as arrays by column name.

    A rate that was never measured is NaN.
    """

    @classmethod
    def of(cls, data: RunData) -> Self:
        return cls(**vars(data))

    def to_pandas(self, table: str = "devices") -> Any:
        """Any of its tables as a DataFrame."""
        known = [name for name in TABLES if getattr(self, name) is not None]
        if table not in known:
            raise ScenarioError(f"table = {table!r}: this result has {', '.join(known)}.")
        return data_frame(getattr(self, table))

    def plot_map(self) -> "Figure":
        """The report's maps. Like the other plots, it is a Matplotlib figure."""
        return self._plot("map")

    def plot_timeline(self) -> "Figure":
        return self._plot("timeline")

    def plot_convergence(self) -> "Figure":
        return self._plot("convergence")

    def plot_rates(self) -> "Figure":
        """Each device's rate or, with traffic, its mean delay."""
        return self._plot("rates")

    def plot_delays(self) -> "Figure":
        return self._plot("delays")

    def plot_outcomes(self) -> "Figure":
        return self._plot("outcomes")

    def _plot(self, name: str) -> "Figure":
        from nomaemu.report.views import plot  # Matplotlib is slow to import.

        return plot(self, name)

    def _repr_html_(self) -> str:
        from nomaemu.report.views import short_table

        return short_table(self)

    def __repr__(self) -> str:
        return (
            f"<Result of {self.summary['name']}: {self.summary['status']}, {len(self.p)} devices, "
            f"geometric-mean rate {self.geometric_mean_rate:.4g} bit/s>"
        )


def load_result(directory: str | Path) -> Result:
    """Reads a run directory. Raises `ScenarioError` if it is not one."""
    return Result.of(read_run(Path(directory)))
