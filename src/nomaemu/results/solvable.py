"""Whether a scenario has exact rates, and their cost. Asking does not load the solver."""

from nomaemu.scenarios.plan import Plan
from nomaemu.scenarios.schema import MAX_LINKS

CHOICES = ("optimum", "shared", "initial")
"""The values of p that can be asked for by name."""


def obstacle(plan: Plan) -> str | None:
    """The setting that takes a scenario outside the exact model, and what the model needs."""
    radio = plan.terrain.radio
    if radio.fading != "rayleigh" and (radio.fading, radio.receiver) != ("none", "collision"):
        return f'radio.fading = "{radio.fading}": exact rates need "rayleigh"'
    if radio.association == "any" and len(plan.stations) > 1:
        return 'radio.association = "any": exact rates need "nearest" or "strongest"'
    if len(plan.devices) * len(plan.stations) > MAX_LINKS:
        return f"devices.count × base_stations.count: exact rates need at most {MAX_LINKS:,} links"
    if plan.reception.sic_depth > 2:
        return f"radio.sic_depth = {radio.sic_depth}: exact rates need 1 or 2"
    if plan.reception.sic_depth > 1 and radio.sic_residual:
        return f"radio.sic_residual = {radio.sic_residual:g}: exact rates need 0"
    return None


def solving_seconds(plan: Plan) -> float:
    """About how long the optimum takes to find on one core of a current server."""
    devices, stations = len(plan.devices), len(plan.stations)
    return 5e-4 * devices + 5e-3 * stations + 1.5e-6 * devices * stations
