"""Looking back from one run to the one before: how its forecast fared, and how far the effects moved."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mnar_dask.panel.append_grid import lay_out
from mnar_dask.panel.labels import counted, positions_of
from mnar_dask.panel.schema import DIMS, Role


@dataclass(frozen=True)
class ForecastScore:
    """Over the cells that were forecast and have since been observed."""

    n_cells: int
    rmse: float
    mae: float
    bias: float
    """The mean of forecast less observation."""
    spread: float
    """The standard deviation of the observations, as a scale for the errors."""
    coverage: float | None

    def __str__(self) -> str:
        covered = "" if self.coverage is None else f" Its intervals held {self.coverage:.1%} of them."
        return (
            f"The previous forecast had RMSE {self.rmse:.4g} and bias {self.bias:+.4g} on "
            f"{counted(self.n_cells, 'new cell')}, whose standard deviation is {self.spread:.4g}.{covered}"
        )


@dataclass(frozen=True)
class Movement:
    """Over the nodes whose effect both runs identify."""

    role: Role
    n_nodes: int
    mean_before: float
    mean_after: float
    rms: float
    rms_in_std_errors: float | None
    furthest_node: str
    furthest: float

    def __str__(self) -> str:
        scaled = (
            "" if self.rms_in_std_errors is None else f", or {self.rms_in_std_errors:.2f} standard errors"
        )
        return (
            f"The mean {self.role} effect went from {self.mean_before:.4g} to {self.mean_after:.4g}. Single "
            f"effects moved by {self.rms:.3g} (RMS){scaled}; '{self.furthest_node}' moved most, by "
            f"{self.furthest:+.3g}."
        )


def score_forecast(forecast: xr.Dataset, panel: xr.Dataset) -> ForecastScore | None:
    """None if nothing that was forecast has been observed yet."""
    positions = {dim: positions_of(forecast.get_index(dim), panel.get_index(dim)) for dim in DIMS}
    known = {dim: np.flatnonzero(places >= 0) for dim, places in positions.items()}
    if not all(map(len, known.values())):
        return None
    forecast = forecast.isel({dim: kept for dim, kept in known.items() if len(kept) < len(positions[dim])})
    users, regions, times = (positions[dim][known[dim]] for dim in DIMS)
    observed = panel.y.data[:, :, times].astype(np.float64)

    def beside_observed(name: str) -> xr.Variable:
        cube = forecast[name].transpose(*DIMS).chunk().data
        return xr.Variable(
            DIMS, lay_out(cube, [users, regions, np.arange(len(times))], observed.chunks, fill=np.nan)
        )

    actual = xr.Variable(DIMS, observed)
    error = beside_observed("y") - actual
    scored = error.notnull()
    sums = xr.Dataset(
        {"n": scored.sum(), "error": error.sum(), "absolute": abs(error).sum(), "square": (error**2).sum()}
    )
    if "lower" in forecast:
        sums["inside"] = ((beside_observed("lower") <= actual) & (actual <= beside_observed("upper"))).sum()
    sums["observed"] = actual.where(scored).sum()
    totals = {name: total.item() for name, total in sums.compute().items()}
    if not (n := totals["n"]):
        return None
    deviations = ((actual.where(scored) - totals["observed"] / n) ** 2).sum().compute().item()
    return ForecastScore(
        n_cells=n,
        rmse=(totals["square"] / n) ** 0.5,
        mae=totals["absolute"] / n,
        bias=totals["error"] / n,
        spread=(deviations / n) ** 0.5,
        coverage=totals["inside"] / n if "inside" in totals else None,
    )


def measure_movement(role: Role, before: pd.DataFrame, after: pd.DataFrame) -> Movement | None:
    """From two tables of `effects`. None if no node is identified in both."""
    before, after = before[before["identified"]], after[after["identified"]]
    if before.empty or after.empty:
        return None
    positions = positions_of(before.index, after.index)
    before, after = before[positions >= 0], after.iloc[positions[positions >= 0]]
    if before.empty:
        return None
    change = after["estimate"].to_numpy() - before["estimate"].to_numpy()
    std_error = after["std_error"].to_numpy()
    scaled = change[std_error > 0] / std_error[std_error > 0]
    furthest = np.abs(change).argmax()
    return Movement(
        role=role,
        n_nodes=len(change),
        mean_before=float(before["estimate"].mean()),
        mean_after=float(after["estimate"].mean()),
        rms=float(np.sqrt(np.mean(change**2))),
        rms_in_std_errors=float(np.sqrt(np.mean(scaled**2))) if len(scaled) else None,
        furthest_node=str(after.index[furthest]),
        furthest=float(change[furthest]),
    )
