"""The panels that come with the package."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import pandas as pd

from ..errors import check_choice
from ..panel.core import Panel
from .generator import simulate_panel

FileName = Literal["california", "minimum_wage", "castle"]
CaliforniaCovariates = Literal["time_varying", "paper"]

_FILES = {"california": "california_prop99", "minimum_wage": "mpdta", "castle": "castle"}


def path(name: FileName) -> Path:
    """The bundled CSV file of ``"california"``, ``"minimum_wage"`` or ``"castle"``."""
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
    )


def calibrated() -> Panel:
    """The panel of ``simulate_panel(seed=0)``: 24 observed covariates and a true effect of 1.

    Its hidden confounder comes from the same population as the covariates, which is what
    Route B assumes. Adjust for all of them.
    """
    return simulate_panel(seed=0).panel
