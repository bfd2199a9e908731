"""What a regression from pyfixest, statsmodels or linearmodels holds, row by row."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError, listing
from ..numerics.quantiles import critical

#: The first pyfixest that keeps a formula which can be evaluated again.
_OLDEST_PYFIXEST = "0.50"
#: What it calls its fits by least squares.
_PYFIXEST_METHODS = ("feols", "twfe", "saturated", "did2s")


@dataclass(frozen=True, eq=False)
class PeerRegression:
    """Every table has the regression's rows, in its order.

    ``data`` has at least their units and periods, and ``factors`` the absorbed effects.
    ``covariance`` is that of ``slopes``, and ``df`` that of its intervals: None if they are normal.
    ``clusters`` has a column for each way of clustering. In a two-stage fit the design is the
    second stage's, and ``cluster_count`` is all that it says of its clusters.
    """

    data: pd.DataFrame
    outcome: np.ndarray
    design: pd.DataFrame
    slopes: pd.Series
    covariance: np.ndarray
    df: float | None = None
    factors: dict[str, np.ndarray] = field(default_factory=dict)
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    is_two_stage: bool = False
    cluster_count: int | None = None


def _not_least_squares(result: Any) -> PanelError:
    return PanelError(
        f"This {type(result).__name__} is not one fit by ordinary or weighted least squares, so it "
        "is no weighted sum of the outcome that can be read off. Use from_function."
    )


def _names(labels: Iterable[Any]) -> list[str]:
    """Text, and each once. Dummies of units and of periods may have the same numbers."""
    seen: Counter[str] = Counter()
    names = []
    for name in map(str, labels):
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _by_row(groups: Any, count: int) -> np.ndarray | None:
    """Rows x ways of clustering."""
    groups = np.asarray(groups if groups is not None else ())
    return groups.reshape(count, -1) if groups.ndim and len(groups) == count else None


def _pyfixest_design(kept: dict[str, Any]) -> pd.DataFrame:
    """The design that it keeps is demeaned, so its formula is evaluated again."""
    try:
        formulas = import_module("pyfixest.estimation.formula.model_matrix")
        context = {"log": formulas.log, "i": formulas.factor_interaction, **kept["_context"]}
        formula = kept["_model_spec"].second_stage.rhs.formula
        design = formula.get_model_matrix(kept["_data"], context=context)
    except (ImportError, AttributeError, KeyError) as error:
        raise PanelError(
            f"This version of pyfixest keeps its design in another way ({error}). Versions "
            f"{_OLDEST_PYFIXEST} to 0.60 are known to work. Fit it with one of those, or give the "
            "same specification to Panel.from_frame and twfe."
        ) from None
    return pd.DataFrame(np.asarray(design, dtype=float), columns=_names(design.columns))


def _pyfixest_freedom(result: Any) -> float | None:
    """Its event studies have degrees of freedom too, yet their intervals may be normal."""
    low, high = result.confint().to_numpy().T
    is_t = (high - low > 2 * critical(0.95, 1e7) * result.se()).any()
    return float(vars(result)["_df_t"]) if is_t else None


def from_pyfixest(result: Any, data: pd.DataFrame | None) -> PeerRegression:
    kept = vars(result)  # pyfixest has no public way to its rows and design
    if models := kept.get("all_fitted_models"):
        raise PanelError(
            f"This {type(result).__name__} holds several estimations ({listing(models, most=3)}). "
            "Give one of them, such as result.fetch_model(0)."
        )
    if kept.get("_method") not in _PYFIXEST_METHODS or kept.get("_is_iv"):
        raise _not_least_squares(result)
    if (rows := kept.get("_data")) is None:
        raise PanelError(
            "This pyfixest fit kept no data. Fit it without lean= or store_data=False."
        )
    design, is_two_stage = _pyfixest_design(kept), kept["_method"] == "did2s"
    factors = {}
    if kept["_has_fixef"]:
        factors = dict(zip(kept["_fixef"].split("+"), np.asarray(kept["_fe"]).T, strict=True))
    outcome = kept["_Y_untransformed"]
    if is_two_stage:
        outcome = rows[kept["_depvar"].removesuffix("_hat")]
    return PeerRegression(
        data=rows,
        outcome=np.ravel(outcome).astype(float),
        design=design,
        slopes=result.coef().rename(str),
        covariance=kept["_vcov"],
        df=_pyfixest_freedom(result),
        factors=factors,
        weights=np.ravel(kept["_weights"]) if kept["_has_weights"] else None,
        clusters=_by_row(kept["_cluster_df"], len(rows)) if kept.get("_is_clustered") else None,
        is_two_stage=is_two_stage,
        cluster_count=int(kept["_G"]) if is_two_stage else None,
    )


def _rows_by_index(labels: pd.Index | None, frame: pd.DataFrame | None) -> pd.DataFrame:
    if frame is None and labels is not None and labels.nlevels == 2:
        return pd.DataFrame(index=labels)
    if frame is None or labels is None:
        raise PanelError(
            "This fit does not say which unit and period each row is. Fit it with a formula, or "
            "on pandas objects, and give their data frame as data=."
        )
    if frame.index.equals(labels):
        return frame
    if not frame.index.is_unique or not labels.isin(frame.index).all():
        raise PanelError("The fit's rows cannot be found by their index. Fit it on a unique one.")
    return frame.loc[labels]


def _statsmodels_rows(model: Any, data: pd.DataFrame | None) -> pd.DataFrame:
    frame, labels = getattr(model.data, "frame", None), model.data.row_labels
    if frame is None:
        return _rows_by_index(labels, data)
    kept = frame.iloc[np.delete(np.arange(len(frame)), getattr(model.data, "missing_row_idx", []))]
    return kept if kept.index.equals(labels) else _rows_by_index(labels, frame)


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
    is_whole_fit = hasattr(result, "cov_params")
    if model is None or type(model).__name__ not in ("OLS", "WLS") or not is_whole_fit:
        raise _not_least_squares(result)
    if model.exog is None:
        raise PanelError(
            "This statsmodels fit has lost its rows to remove_data(). Fit it again, and neither "
            "call that nor save it with remove_data=True."
        )
    _check_solved(model, np.asarray(result.params))
    names, df = _names(model.exog_names), getattr(result, "df_resid_inference", result.df_resid)
    return PeerRegression(
        data=_statsmodels_rows(model, data),
        outcome=model.endog,
        design=pd.DataFrame(model.exog, columns=names),
        slopes=pd.Series(np.asarray(result.params), names),
        covariance=np.asarray(result.cov_params()),
        df=df if result.use_t else None,
        weights=np.asarray(model.weights, dtype=float) if np.ptp(model.weights) else None,
        clusters=_by_row(getattr(result, "cov_kwds", {}).get("groups"), len(model.endog)),
    )


def _from_absorbing(result: Any, data: pd.DataFrame | None) -> PeerRegression:
    model, kept = result.model, vars(result.model)  # its effects have no public way
    design = model.exog.pandas.reset_index(drop=True)
    used, index = ~kept["_drop_locs"], kept["_original_index"]
    effects, weights = kept["_absorb_inter"], np.ravel(model.weights.ndarray)
    parts = [design, effects.cont.reset_index(drop=True)]
    for at, interaction in enumerate(kept["_interaction_list"], start=1):
        columns = pd.DataFrame(interaction.sparse.toarray())
        parts.append(columns.rename(columns=f"interaction {at}[{{}}]".format))
    design = pd.concat(parts, axis=1)
    rows = effects.cat  # the units and periods are usually among them
    if data is not None or index.nlevels == 2:
        rows = _rows_by_index(index, data)[used]
    return PeerRegression(
        data=rows,
        outcome=np.ravel(model.dependent.ndarray),
        design=design.set_axis(_names(design.columns), axis=1),
        slopes=result.params.set_axis(_names(result.params.index)),
        covariance=np.asarray(result.cov),
        df=result.df_resid if result.debiased else None,
        factors={str(name): np.asarray(column) for name, column in effects.cat.items()},
        weights=weights if np.ptp(weights) else None,
        clusters=_by_row(result.cov_config.get("clusters"), len(design)),
    )


def from_linearmodels(result: Any, data: pd.DataFrame | None) -> PeerRegression:
    model = getattr(result, "model", None)
    if type(model).__name__ == "AbsorbingLS":
        return _from_absorbing(result, data)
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
    return PeerRegression(
        data=pd.DataFrame(index=design.index),
        outcome=model.dependent.values2d.ravel(),
        design=design.reset_index(drop=True).set_axis(_names(design.columns), axis=1),
        slopes=result.params.set_axis(_names(result.params.index)),
        covariance=np.asarray(result.cov),
        df=result.df_resid if vars(result)["_debiased"] else None,
        factors=factors,
        weights=weights if np.ptp(weights) else None,
        clusters=_by_row(getattr(covariance, "_clusters", None), len(design)),
    )
