"""Three public panels, a simulated geo test, and a panel on which Route B can be calibrated.

Each function credits the authors of its data. The California and castle files are the copies in
statspai 1.40.2, and the minimum-wage file is the copy in moderndid 0.4.1. Both packages are
MIT-licensed. We selected columns, and added California's treatment indicator.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import pandas as pd

from .._numerics.checks import Seed
from ..errors import check_choice, check_count
from ..panel.core import Panel

__all__ = [
    "SimulatedPanel",
    "calibrated",
    "california",
    "castle",
    "minimum_wage",
    "path",
    "simulate_panel",
]

FileName = Literal["california", "minimum_wage", "castle", "geo_test"]
CaliforniaCovariates = Literal["time_varying", "paper"]

_FILES = {
    "california": "california_prop99",
    "minimum_wage": "mpdta",
    "castle": "castle",
    "geo_test": "geo_test",
}


def path(name: FileName) -> Path:
    """The bundled CSV file of ``"california"``, ``"minimum_wage"``, ``"castle"`` or ``"geo_test"``.

    The last is simulated: weekly sales in 60 markets, which a campaign lifts by 6% in 12 of them.
    """
    check_choice("name", name, _FILES)
    return Path(__file__).with_name(f"{_FILES[name]}.csv")


def california(covariates: CaliforniaCovariates = "time_varying") -> Panel:
    """Cigarette packs per capita in 39 states, 1970-2000; California is treated from 1989.

    Data of Abadie, Diamond and Hainmueller (2010). ``covariates="paper"`` replaces the four
    yearly covariates with the seven state summaries of Nakakita and Hoshino: means before
    1989, and sales in three single years.
    """
    check_choice("covariates", covariates, get_args(CaliforniaCovariates))
    panel = Panel.from_frame(
        pd.read_csv(path("california")),
        unit="state",
        time="year",
        outcome="cigsale",
        treatment="treated",
        covariates=["lnincome", "beer", "age15to24", "retprice"],
    )
    if covariates == "time_varying":
        return panel
    before = np.asarray(panel.periods < 1989)
    series = {**panel.covariates, "cigsale": panel.outcome}
    summaries = {
        f"{name}_mean": np.nanmean(series[name][:, before], axis=1)
        for name in ("lnincome", "cigsale", "age15to24", "retprice")
    }
    for year in (1980, 1975, 1988):
        summaries[f"cigsale_{year}"] = panel.outcome[:, panel.periods.get_loc(year)]
    grids = {name: np.broadcast_to(each[:, None], panel.shape) for name, each in summaries.items()}
    return replace(panel, covariates=grids)


def minimum_wage() -> Panel:
    """Log teen employment in 500 counties, 2003-2007, with three adoption cohorts.

    Data of Callaway and Sant'Anna (2021).
    """
    return Panel.from_frame(
        pd.read_csv(path("minimum_wage")),
        unit="countyreal",
        time="year",
        outcome="lemp",
        cohort="first_treat",
        covariates=["lpop"],
        logged=True,
    )


def castle(weighted: bool = False) -> Panel:
    """Log homicide rate in 50 states, 2000-2010, as 21 adopt castle-doctrine laws.

    Data of Cheng and Hoekstra (2013), with twelve time-varying covariates. ``weighted`` adds
    population weights.
    """
    frame = pd.read_csv(path("castle"))
    return Panel.from_frame(
        frame,
        unit="state",
        time="year",
        outcome="l_homicide",
        cohort="effyear",
        covariates=list(frame.columns[5:]),
        weights="popwt" if weighted else None,
        logged=True,
    )


def calibrated() -> Panel:
    """The panel of ``simulate_panel(seed=0)``: 24 observed covariates and a true effect of 1.

    Its hidden confounder comes from the same population as the covariates, which is what
    Route B assumes. Adjust for all of them.
    """
    return simulate_panel(seed=0).panel


@dataclass(frozen=True, eq=False)
class SimulatedPanel:
    """A simulated ``panel``, its true ``effect``, and the ``hidden`` covariate left out of it."""

    panel: Panel
    effect: float
    hidden: np.ndarray


def _partial_f2(r2: np.ndarray) -> np.ndarray:
    """Cohen's f² of a partial R²: the variance that a term explains, over the variance left."""
    return r2 / (1 - r2)


def simulate_panel(
    *,
    seed: Seed = 0,
    units: int = 200,
    treated: int = 80,
    periods: int = 10,
    start: int = 6,
    covariates: int = 25,
    effect: float = 1.0,
) -> SimulatedPanel:
    """Draw a block design in which every covariate confounds, and hide the last covariate.

    Each covariate is unit-variance noise plus a shift in the treated cells, and enters the
    outcome linearly beside unit effects, period effects and unit-variance noise. Its partial
    R² is drawn from Beta(2, 48) with the outcome and from Beta(2, 98) with treatment, and each
    of its two signs is a coin toss. ``start`` is the position of the first treated period.
    """
    for name, value in (("treated", treated), ("start", start)):
        check_count(name, value, 1)
    check_count("covariates", covariates, 2)
    check_count("units", units, treated + 1)
    check_count("periods", periods, start + 1)
    rng = np.random.default_rng(seed)
    group, after = np.arange(units) < treated, np.arange(periods) >= start
    treatment = np.outer(group, after)
    r2_outcome, r2_treatment = rng.beta(2, 48, covariates), rng.beta(2, 98, covariates)
    signs = rng.choice([-1.0, 1.0], (2, covariates))
    slopes = signs[0] * np.sqrt(_partial_f2(r2_outcome))
    # The variance of a block treatment, net of unit and period effects, is this product.
    shifts = signs[1] * np.sqrt(_partial_f2(r2_treatment) / (group.var() * after.var()))
    values = rng.normal(size=(covariates, units, periods)) + shifts[:, None, None] * treatment
    outcome = (
        rng.normal(size=(units, 1))
        + rng.normal(size=periods)
        + effect * treatment
        + np.tensordot(slopes, values, 1)
        + rng.normal(size=(units, periods))
    )
    shown = {f"x{at + 1:02d}": each for at, each in enumerate(values[:-1])}
    panel = Panel.from_arrays(outcome, treatment, covariates=shown)
    return SimulatedPanel(panel, effect, values[-1])
