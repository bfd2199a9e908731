"""An analysis as plain values that strict JSON can hold."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from ..analysis import Analysis
from ..bayes.backtest import Backtest
from ..bayes.route_b import RouteB
from ..display import label_text
from ..fitting.inference import Inference
from ..sensitivity.event_study import EventStudy
from ..sensitivity.robustness import Robustness
from .verdict import verdict


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _values(rv: Robustness) -> dict[str, Any]:
    return {
        "scale": rv.scale,
        "rv_nullification": rv.nullification,
        "rv_significance": rv.significance,
    }


def _placebo_p(inference: Inference) -> dict[str, Any] | None:
    if inference.p_left is None:
        return None
    return {"left": inference.p_left, "right": inference.p_right, "absolute": inference.p_absolute}


def _route_b(route_b: RouteB | None) -> dict[str, Any] | None:
    if route_b is None:
        return None
    return {
        **route_b.to_frame().to_dict("records")[0],
        "calibrated": route_b.calibrated,
        "engine": route_b.engine,
        "dominance": route_b.dominance,
        "m1_waiver": route_b.m1_waiver,
        "gates": route_b.gates.to_dict("records"),
    }


def _errors(table: pd.DataFrame | None) -> list[Any] | None:
    if table is None:
        return None
    labels = {end: table[end].map(label_text) for end in ("first", "last")}
    return table.assign(**labels).to_dict("records")


def _backtest(test: Backtest | None) -> dict[str, Any] | None:
    if test is None:
        return None
    return {
        **test.to_frame().to_dict("records")[0],
        "interval": test.interval,
        "level": test.level,
        "rms_z": test.errors.rms,
        "predictive_p": test.predictive_p,
        "engine": test.engine,
        "table": _errors(test.table),
    }


def _event_study(study: EventStudy | None) -> dict[str, Any] | None:
    if study is None:
        return None
    return {
        "pretrend_p": study.pretrend_p,
        "tested": study.tested,
        "breakdown": study.breakdown,
        "se_method": study.method,
        "table": study.table.to_dict("records"),
        "notes": study.notes,
    }


def as_dict(analysis: Analysis) -> dict[str, Any]:
    fit, rv = analysis.fit, analysis.robustness
    ratios = analysis.tables.get("rmspe_ratios")
    values = {
        "estimator": fit.estimator,
        "target": str(fit.target),
        "effect": fit.effect,
        "se": fit.se,
        "se_method": fit.inference.method,
        "df": fit.inference.df,
        "level": rv.level,
        "interval": fit.interval(rv.level),
        "placebo_p": _placebo_p(fit.inference),
        "rmspe_p": ratios["p"].iloc[0] if ratios is not None else None,
        **_values(analysis.fitted),
        "refit": _values(analysis.refit),
        "conclusion": {"representer": rv.representer, **_values(rv)},
        "population": rv.population,
        "route": analysis.route,
        "route_a": analysis.route_a.to_frame().to_dict("records")[0],
        "route_b": _route_b(analysis.route_b),
        "backtest": _backtest(analysis.backtest),
        "backtest_errors": _errors(analysis.tables.get("backtest_errors")),
        "event_study": _event_study(analysis.event_study),
        "skipped": dict(analysis.skipped),
        "paragraph": analysis.paragraph(),
        "benchmarks": analysis.benchmarks.to_frame().to_dict("records"),
        "units": fit.panel.shape[0],
        "periods": fit.panel.shape[1],
        "cells": fit.panel.n_observed,
        "verdict": verdict(analysis),
        "notes": analysis.notes,
        "seed": analysis.seed,
        "versions": dict(analysis.versions),
    }
    return _strict(values)
