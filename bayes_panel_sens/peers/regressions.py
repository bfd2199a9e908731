"""What a regression from pyfixest, statsmodels or linearmodels holds, row by row."""

from __future__ import annotations

from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError


@dataclass(frozen=True, eq=False)
class PeerRegression:
    """Every table has the regression's rows, in its order.

    ``data`` has at least their units and periods, and ``factors`` the absorbed effects.
    """

    data: pd.DataFrame
    design: pd.DataFrame
    slopes: pd.Series
    errors: pd.Series
    factors: dict[str, np.ndarray] = field(default_factory=dict)
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None


def _not_least_squares(result: Any) -> PanelError:
    return PanelError(
        f"This {type(result).__name__} is not one fit by ordinary or weighted least squares, so it "
        "is no weighted sum of the outcome that can be read off. Use from_function."
    )


def from_pyfixest(result: Any, data: pd.DataFrame | None) -> PeerRegression:
    kept = vars(result)  # pyfixest has no public way to its rows and design
    if kept.get("_method") != "feols" or kept.get("_is_iv"):
        raise _not_least_squares(result)
    if (rows := kept.get("_data")) is None:
        raise PanelError(
            "This pyfixest fit kept no data. Fit it without lean= or store_data=False."
        )
    try:  # the design that it keeps is demeaned, so its formula is evaluated again
        formulas = import_module("pyfixest.estimation.formula.model_matrix")
        context = {"log": formulas.log, "i": formulas.factor_interaction, **kept["_context"]}
        formula = kept["_model_spec"].second_stage.rhs.formula
        design = formula.get_model_matrix(rows, context=context)
    except (ImportError, AttributeError, KeyError) as error:
        raise PanelError(
            f"This version of pyfixest keeps its design in another way ({error}); 0.60 is known to "
            "work. Give the same specification to Panel.from_frame and twfe."
        ) from None
    factors = {}
    if kept["_has_fixef"]:
        factors = dict(zip(kept["_fixef"].split("+"), np.asarray(kept["_fe"]).T, strict=True))
    clustered = kept.get("_is_clustered") and len(kept["_clustervar"]) == 1
    return PeerRegression(
        data=rows,
        design=pd.DataFrame(np.asarray(design, dtype=float), columns=list(design.columns)),
        slopes=result.coef(),
        errors=result.se(),
        factors=factors,
        weights=np.ravel(kept["_weights"]) if kept["_has_weights"] else None,
        clusters=np.ravel(kept["_cluster_df"]) if clustered else None,
    )


def _statsmodels_rows(model: Any, data: pd.DataFrame | None) -> pd.DataFrame:
    frame, labels = getattr(model.data, "frame", data), model.data.row_labels
    if frame is None and labels is not None and labels.nlevels == 2:
        return pd.DataFrame(index=labels)
    if frame is None or labels is None:
        raise PanelError(
            "This statsmodels fit does not say which unit and period each row is. Fit it with a "
            "formula, or on pandas objects, and give their data frame as data=."
        )
    kept = frame.iloc[np.delete(np.arange(len(frame)), getattr(model.data, "missing_row_idx", []))]
    if hasattr(model.data, "frame") and kept.index.equals(labels):
        return kept
    if not frame.index.is_unique or not labels.isin(frame.index).all():
        raise PanelError("The fit's rows cannot be found by their index. Fit it on a unique one.")
    return frame.loc[labels]


def _check_solved(model: Any, slopes: np.ndarray) -> None:
    """statsmodels' pseudo-inverse can take rounding error for a column, and spoil every slope."""
    design, outcome = model.wexog, model.wendog
    if model.rank >= len(slopes):
        return
    gradient = design.T @ (outcome - design @ slopes)
    if (np.abs(gradient) > 1e-8 * np.linalg.norm(design, axis=0) * np.linalg.norm(outcome)).any():
        raise PanelError(
            f"This statsmodels fit has collinear columns (rank {model.rank} of {len(slopes)}), and "
            "its coefficients do not solve its own least-squares problem, so its estimate and "
            "standard error may be wrong. Drop the redundant dummies and fit it again, or absorb "
            "the effects with pyfixest or Panel.from_frame."
        )


def from_statsmodels(result: Any, data: pd.DataFrame | None) -> PeerRegression:
    model = getattr(result, "model", None)
    if model is None or type(model).__name__ not in ("OLS", "WLS") or not hasattr(result, "bse"):
        raise _not_least_squares(result)
    _check_solved(model, np.asarray(result.params))
    groups, names = np.asarray(getattr(result, "cov_kwds", {}).get("groups", ())), model.exog_names
    return PeerRegression(
        data=_statsmodels_rows(model, data),
        design=pd.DataFrame(model.exog, columns=names),
        slopes=pd.Series(np.asarray(result.params), names),
        errors=pd.Series(np.asarray(result.bse), names),
        weights=np.asarray(model.weights, dtype=float) if np.ptp(model.weights) else None,
        clusters=groups if groups.shape == model.endog.shape else None,
    )


def from_linearmodels(result: Any, data: pd.DataFrame | None) -> PeerRegression:
    model = getattr(result, "model", None)
    if model is None or type(model).__name__ not in ("PanelOLS", "PooledOLS"):
        raise _not_least_squares(result)
    design, weights = model.exog.dataframe, model.weights.values2d.ravel()
    factors = {
        name: design.index.codes[level]
        for level, name in enumerate(("entity_effects", "time_effects"))
        if getattr(model, name, False)
    }
    # Further effects and clusters have no public way either.
    if (others := vars(model).get("_other_effect_cats")) is not None:
        factors |= {str(name): column.to_numpy() for name, column in others.dataframe.items()}
    covariance = getattr(vars(result).get("_deferred_cov"), "__self__", None)
    groups = np.asarray(getattr(covariance, "_clusters", ()))
    return PeerRegression(
        data=pd.DataFrame(index=design.index),
        design=design.reset_index(drop=True),
        slopes=result.params,
        errors=result.std_errors,
        factors=factors,
        weights=weights if np.ptp(weights) else None,
        clusters=groups.ravel() if groups.size == len(design) else None,
    )
