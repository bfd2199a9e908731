"""Reading a regression from pyfixest, statsmodels or linearmodels.

Each package's result becomes a ``PeerRegression``. Its columns are then recognised by their
values, since their names say little: the effect, its lags, interactions, or a factor's dummies.
"""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._numerics.fixed_effects import is_nested
from ..._utils.display import label_text
from ...errors import PanelError, counted, listing
from ...panel.columns import as_pandas
from ...panel.naming import Names
from ...panel.sample import shows_interactions
from .matching import Rows
from .spans import mended

#: What pyfixest calls its fits by least squares.
_PYFIXEST_METHODS = ("feols", "twfe", "saturated", "did2s")
#: Fewer dummies than this stay covariates.
_LEAST_DUMMIES = 3
#: So many neighbouring dummies are a fixed effect, and not leads beside an interaction.
_MANY_DUMMIES = 10


@dataclass(frozen=True, eq=False)
class PeerRegression:
    """Every table has the regression's rows, in its order.

    ``data`` has at least their units and periods, and ``factors`` the absorbed effects.
    ``covariance`` is that of ``slopes``, and ``df`` that of its intervals: None if they are normal.
    ``clusters`` has a column for each way of clustering. In a two-stage fit the design is the
    second stage's, the ``residuals`` are the first stage's, and ``cluster_count`` is all that it
    says of its clusters.
    """

    data: pd.DataFrame
    outcome: np.ndarray
    design: pd.DataFrame
    slopes: pd.Series
    covariance: np.ndarray
    residuals: np.ndarray
    outcome_name: str = "outcome"
    df: float | None = None
    factors: dict[str, np.ndarray] = field(default_factory=dict)
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    #: The columns of ``design`` that it found collinear.
    left_out: Sequence[str] = ()
    #: Whether computed terms of ``design`` may be right only up to the absorbed effects.
    is_mended: bool = False
    is_two_stage: bool = False
    cluster_count: int | None = None
    #: Its package's name for the kind of standard error.
    covariance_type: str = ""

    @property
    def cluster_counts(self) -> tuple[int, ...]:
        """The number of clusters in each way of clustering."""
        if self.cluster_count is not None:
            return (self.cluster_count,)
        return () if self.clusters is None else tuple(len(pd.unique(k)) for k in self.clusters.T)


@dataclass(frozen=True)
class Effect:
    """The plain mean of these coefficients: the treatment's alone, or its lags'."""

    names: list[str]
    value: float
    se: float

    @classmethod
    def of(cls, peer: PeerRegression, names: list[str]) -> Self:
        at = peer.slopes.index.get_indexer(names)
        variance = max(float(peer.covariance[np.ix_(at, at)].mean()), 0.0)
        return cls(names, float(peer.slopes.iloc[at].mean()), variance**0.5)


# Each package's result


def estimations(result: object) -> list[Any]:
    """The fits in one of pyfixest's multiple estimations. Any other result has none."""
    return list(getattr(result, "all_fitted_models", {}).values())


def subsample(result: object, names: Names) -> str:
    """Such as ``south = 1``, if pyfixest's ``split=`` chose this fit's rows."""
    kept = vars(result)
    if (column := kept.get("_sample_split_var")) is None:
        return ""
    value = label_text(kept["_sample_split_value"])
    return "whole sample" if value == "all" else f"{names.column(column)} = {value}"


def from_pyfixest(result: Any, data: pd.DataFrame | None) -> PeerRegression:
    kept = vars(result)  # pyfixest keeps its rows and design in private attributes
    if models := kept.get("all_fitted_models"):
        raise PanelError(
            f"This {type(result).__name__} holds several estimations ({listing(models, most=3)}). "
            "For a table of them all, use compare. Or give one, such as result.fetch_model(0)."
        )
    if kept.get("_method") not in _PYFIXEST_METHODS or kept.get("_is_iv"):
        raise _not_least_squares(result)
    if kept.get("_data") is None:
        raise PanelError(
            "This pyfixest fit kept no data. Fit it without lean= or store_data=False."
        )
    rows, is_two_stage = _pyfixest_rows(kept, data), kept["_method"] == "did2s"
    factors = _pyfixest_factors(kept) if kept["_has_fixef"] else {}
    outcome, residuals = kept["_Y_untransformed"], result.resid()
    name = kept["_depvar"].removesuffix("_hat") if is_two_stage else kept["_depvar"]
    if is_two_stage:
        outcome, residuals = rows[name], outcome
    groups = kept["_cluster_df"] if kept.get("_is_clustered") else None
    if isinstance(groups, pd.DataFrame):  # it adds this column to two ways of clustering
        groups = groups.drop(columns="cluster_intersection", errors="ignore")
    return PeerRegression(
        data=rows,
        outcome=np.ravel(outcome).astype(float),
        outcome_name=name,
        design=_pyfixest_design(kept, factors),
        slopes=result.coef().rename(str),
        covariance=kept["_vcov"],
        residuals=np.ravel(residuals).astype(float),
        # That of its summary and p-values. For an event study, confint() alone is normal.
        df=float(kept["_df_t"]),
        factors=factors,
        weights=np.ravel(kept["_weights"]) if kept["_has_weights"] else None,
        clusters=_clusters_by_row(groups, len(rows)),
        left_out=kept["_collin_vars"] or (),
        is_mended=bool(factors and kept["_na_index"]),
        is_two_stage=is_two_stage,
        cluster_count=int(kept["_G"]) if is_two_stage else None,
        covariance_type=str(kept.get("_vcov_type", "")),
    )


def _pyfixest_factors(kept: dict[str, Any]) -> dict[str, np.ndarray]:
    """Its fixed effects by name. Their columns come in an order that changes from run to run."""
    names, levels = [each.strip() for each in kept["_fixef"].split("+")], pd.DataFrame(kept["_fe"])
    columns = [f"__fixed_effect__({name.replace('^', '_')})" for name in names]
    if set(columns) == set(levels.columns):
        levels = levels[columns]
    return dict(zip(names, levels.to_numpy().T, strict=True))


def _pyfixest_rows(kept: dict[str, Any], data: pd.DataFrame | None) -> pd.DataFrame:
    """Its rows, which it numbers by position, with any further columns of ``data``."""
    rows = kept["_data"]
    if data is None or len(data) != len(rows) + len(kept["_na_index"]):
        return rows
    further = data.drop(columns=rows.columns, errors="ignore")
    return rows.join(further.reset_index(drop=True))


def _pyfixest_design(kept: dict[str, Any], factors: dict[str, np.ndarray]) -> pd.DataFrame:
    """Its regressors. It keeps them only net of the fixed effects, which hides what they are.

    So we evaluate its formula again (kept since 0.50), with what its transforms learned. If it
    dropped rows, a term such as ``I(x - x.mean())`` still comes out otherwise, and is mended.
    """
    try:
        net = kept["_Xd"].astype(float)
        if not factors:
            return net.reset_index(drop=True).set_axis(_names(net.columns), axis=1)
        formulas = import_module("pyfixest.estimation.formula.model_matrix")
        context = {"log": formulas.log, "i": formulas.factor_interaction, **kept["_context"]}
        spec = kept["_model_spec"].second_stage.rhs
        evaluate, state = spec.formula.get_model_matrix, deepcopy(spec.transform_state)
    except (ImportError, AttributeError, KeyError) as error:
        raise PanelError(
            f"This version of pyfixest keeps its design in another way ({error}). Versions 0.50 to "
            "0.60 are known to work. Fit it with one of those, or give the same specification to "
            "Panel.from_frame and twfe."
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"):
            again = evaluate(
                kept["_data"], context=context, transform_state=state, na_action="ignore"
            )
    except Exception as error:  # a formula can call anything
        raise PanelError(
            f"This pyfixest fit's formula cannot be evaluated again on the rows that it kept "
            f"({error}). Put each computed term in a column of the table, and fit it again."
        ) from None
    design = pd.DataFrame(np.asarray(again, dtype=float), columns=again.columns)
    design = design.reindex(columns=net.columns).replace([np.inf, -np.inf], np.nan)
    values = design.fillna(0.0).to_numpy()
    if kept["_na_index"] or design.isna().any(axis=None):
        values = mended(values, net.to_numpy(), list(factors.values()))
    return pd.DataFrame(values, columns=_names(net.columns))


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
        outcome_name=str(model.endog_names),
        design=pd.DataFrame(model.exog, columns=names),
        slopes=pd.Series(np.asarray(result.params), names),
        covariance=np.asarray(result.cov_params()),
        residuals=np.asarray(result.resid),
        df=df if result.use_t else None,
        weights=np.asarray(model.weights, dtype=float) if np.ptp(model.weights) else None,
        clusters=_clusters_by_row(getattr(result, "cov_kwds", {}).get("groups"), len(model.endog)),
        covariance_type=str(getattr(result, "cov_type", "")),
    )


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


def _statsmodels_rows(model: Any, data: pd.DataFrame | None) -> pd.DataFrame:
    frame, labels = getattr(model.data, "frame", None), model.data.row_labels
    missing = list(getattr(model.data, "missing_row_idx", []))
    count = len(model.endog) + len(missing)
    if frame is not None and not isinstance(frame, pd.DataFrame):
        frame, labels = _as_frame(frame, count), None  # its labels need not be the rows'
    if frame is None and labels is not None:
        return _rows_by_index(labels, data)
    if labels is None:  # then only their order tells the rows
        table = data if data is not None and len(data) == count else frame
        return _rows_by_index(None, None) if table is None else _without_rows(table, missing)
    assert frame is not None
    kept = _without_rows(frame, missing)
    kept = kept if kept.index.equals(labels) else _rows_by_index(labels, frame)
    if data is not None and not data.columns.isin(kept.columns).all():
        with suppress(PanelError):
            further = _rows_by_index(labels, data.drop(columns=kept.columns, errors="ignore"))
            return pd.concat([kept, further], axis=1)
    return kept


def _as_frame(columns: Any, count: int) -> pd.DataFrame:
    """The columns of so many rows in a mapping or a record array, which may hold other things."""
    if not isinstance(columns, np.ndarray) and not hasattr(columns, "keys"):
        return as_pandas(columns)  # such as a Polars table
    found = {}
    names = columns.dtype.names if isinstance(columns, np.ndarray) else columns.keys()
    for name in names:
        with suppress(ValueError):  # a list of unlike arrays has no shape
            if np.asarray(columns[name], dtype=object).shape == (count,):
                found[name] = pd.Series(columns[name]).reset_index(drop=True)
    return pd.DataFrame(found, index=range(count))


def _without_rows(frame: pd.DataFrame, positions: list[int]) -> pd.DataFrame:
    return frame.iloc[np.delete(np.arange(len(frame)), positions)]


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
    # Further effects and clusters are kept only in private attributes.
    if (others := vars(model).get("_other_effect_cats")) is not None:
        factors |= {str(name): column.to_numpy() for name, column in others.dataframe.items()}
    covariance = getattr(vars(result).get("_deferred_cov"), "__self__", None)
    return PeerRegression(
        data=pd.DataFrame(index=design.index),
        outcome=model.dependent.values2d.ravel(),
        outcome_name=str(model.dependent.vars[0]),
        design=design.reset_index(drop=True).set_axis(_names(design.columns), axis=1),
        slopes=result.params.set_axis(_names(result.params.index)),
        covariance=np.asarray(result.cov),
        residuals=np.ravel(result.resids),
        df=result.df_resid if vars(result)["_debiased"] else None,
        factors=factors,
        weights=weights if np.ptp(weights) else None,
        clusters=_clusters_by_row(getattr(covariance, "_clusters", None), len(design)),
        covariance_type=str(vars(result).get("_cov_type", "")),
    )


def _from_absorbing(result: Any, data: pd.DataFrame | None) -> PeerRegression:
    model, kept = result.model, vars(result.model)  # the absorbed effects are private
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
        outcome_name=str(model.dependent.cols[0]),
        design=design.set_axis(_names(design.columns), axis=1),
        slopes=result.params.set_axis(_names(result.params.index)),
        covariance=np.asarray(result.cov),
        residuals=np.ravel(result.resids),
        df=result.df_resid if result.debiased else None,
        factors={str(name): np.asarray(column) for name, column in effects.cat.items()},
        weights=weights if np.ptp(weights) else None,
        clusters=_clusters_by_row(result.cov_config.get("clusters"), len(design)),
        covariance_type=str(result.cov_type),
    )


def _rows_by_index(labels: pd.Index | None, frame: pd.DataFrame | None) -> pd.DataFrame:
    if frame is None and labels is not None and labels.nlevels == 2:
        return pd.DataFrame(index=labels)
    if frame is None or labels is None:
        raise PanelError(
            "This fit does not say which unit and period each row is. Give the table that it was "
            "made from as data=, with the same index, or for arrays the same rows in their order."
        )
    if frame.index.equals(labels):
        return frame
    if not frame.index.is_unique or not labels.isin(frame.index).all():
        raise PanelError("The fit's rows cannot be found by their index. Fit it on a unique one.")
    return frame.loc[labels]


def _names(labels: Iterable[object]) -> list[str]:
    """The labels as unique text: dummies of units and of periods may have the same numbers."""
    seen: Counter[str] = Counter()
    names = []
    for name in map(str, labels):
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _clusters_by_row(groups: ArrayLike | None, count: int) -> np.ndarray | None:
    """Rows x ways of clustering; None unless the groups have one entry for each row."""
    groups = np.asarray(groups if groups is not None else ())
    return groups.reshape(count, -1) if groups.ndim and len(groups) == count else None


def _not_least_squares(result: object) -> PanelError:
    return PanelError(
        f"This {type(result).__name__} is not one fit by ordinary or weighted least squares, so it "
        "is no weighted sum of the outcome that can be read off. Use from_function."
    )


# What the columns are


def find_effect(peer: PeerRegression, rows: Rows) -> tuple[Effect, str]:
    """The treatment's coefficient or its lags; or else the nearest, and why that will not do."""
    design, treatment = peer.design[rows.matched].filter(list(peer.slopes.index)), rows.treatment
    nearest = str(design.sub(treatment, axis=0).abs().sum().idxmin())
    if np.allclose(design[nearest], treatment):
        return Effect.of(peer, [nearest]), ""
    if lags := _lags(design, rows):
        return Effect.of(peer, lags), ""
    centred = design - design.mean()
    likeness = (treatment @ centred).abs() / np.maximum((centred**2).sum() ** 0.5, 1e-100)
    nearest = str(likeness.idxmax())
    count = counted(int((~np.isclose(design[nearest], treatment)).sum()), "row")
    cause = (
        f"Its nearest regressor, {nearest!r}, is not the panel's treatment: they differ in "
        f"{count}. Give both the same treatment, which is 0 in untreated rows."
    )
    if peer.is_mended and nearest not in peer.data.columns:
        cause += (
            " If they are the same, make that term a column and fit it again: the fit dropped "
            "rows, so a term that depends on them, as a median does, cannot be computed here."
        )
    return Effect.of(peer, [nearest]), cause


def _lags(design: pd.DataFrame, rows: Rows) -> list[str]:
    """The dummies that split the treated rows by event time. Raises for any other split."""
    treatment, panel = rows.treatment, rows.source
    nonzero, candidates = design != 0, _only_when_treated(design, rows)
    dummies = [name for name in candidates if np.allclose(design[name], treatment * nonzero[name])]
    by_term = [[name for name in each if name in dummies] for each in families(design).values()]
    sets = [each for each in (dummies, *by_term) if len(each) > 1]
    disjoint = [each for each in sets if nonzero[each].sum(axis=1).max() == 1]
    if not disjoint:
        return []
    names = max(disjoint, key=lambda each: np.count_nonzero(design[each]))
    inside = nonzero[names].to_numpy()
    if not rows.follows_event_time(inside @ np.arange(1, len(names) + 1)):
        raise PanelError(
            f"This fit splits the effect among {len(names)} coefficients "
            f"({listing(names, most=2)}), and not by the panel's event time alone, so none of them "
            "is the effect. For effects by cohort or subgroup, fit group_time or imputation and "
            "use aggregate."
        )
    if (lacking := (treatment != 0) & ~inside.any(axis=1)).any():
        times = np.unique((rows.periods - panel.adoption[rows.units])[lacking])
        raise PanelError(
            f"These leads and lags have no coefficient for event time {listing(times)}, so treated "
            "periods serve as a reference. Take the reference before adoption, and give every "
            "later period a coefficient or a bin."
        )
    return names


def interactions(design: pd.DataFrame, rows: Rows, term: str) -> list[str]:
    """The regressors that let the effect vary. Its coefficient holds where they are zero."""
    names = _only_when_treated(design, rows)
    if not shows_interactions(rows.treatment):
        return [name for name in names if term in re.split(r"[:*\s]+", name)]
    # A level of a fixed effect, or a unit's trend, is also zero in all untreated rows if its rows
    # are treated throughout. Others of its family are not, which tells it from an interaction.
    for family, members in families(design).items():
        is_term = family == _term_of(members[0]) or len(members) >= _MANY_DUMMIES
        if is_term and (design.loc[rows.treatment == 0, members] != 0).any(axis=None):
            names = [name for name in names if name not in members]
    return names


def _only_when_treated(design: pd.DataFrame, rows: Rows) -> list[str]:
    """The regressors that are zero in every untreated row, but no unit's or period's dummy."""
    nonzero = design != 0
    return [
        name
        for name in design.columns[nonzero.any() & ~nonzero[rows.treatment == 0].any()]
        if not any(is_nested(at, design[name].to_numpy()) for at in (rows.units, rows.periods))
    ]


def as_factor(block: pd.DataFrame) -> np.ndarray | None:
    """Level numbers, if these regressors are the dummies of one factor, in any coding."""
    if block.shape[1] < _LEAST_DUMMIES:
        return None
    levels = pd.factorize(pd.util.hash_pandas_object(block + 0.0, index=False))[0]
    if levels.max() > block.shape[1]:
        return None
    distinct = block.to_numpy(float)[np.unique(levels, return_index=True)[1]]
    return levels if np.linalg.matrix_rank(distinct - distinct[0]) == levels.max() else None


def families(design: pd.DataFrame) -> dict[str, list[str]]:
    """The regressors, with those of one formula term or of one run of dummies kept together."""
    named: dict[str, list[str]] = {}
    for name in design.columns:
        named.setdefault(_term_of(name), []).append(name)
    found = {family: names for family, names in named.items() if len(names) > 1}
    for run in _runs(design[[names[0] for names in named.values() if len(names) == 1]]):
        if len(run) >= _LEAST_DUMMIES:
            found[f"{run[0]} to {run[-1]}"] = run
        else:
            found |= {name: [name] for name in run}
    return dict(sorted(found.items(), key=lambda each: design.columns.get_loc(each[1][0])))


def _runs(design: pd.DataFrame) -> list[list[str]]:
    """Neighbouring columns in sets, such that a set's dummies are never 1 in the same row."""
    runs: list[list[str]] = []
    taken = base = None
    for name, column in design.items():
        ones, negative = column.to_numpy() == 1, column.to_numpy() == -1
        is_dummy = (ones | negative | (column == 0)).all()
        if is_dummy and taken is not None and not (taken & ones).any() and (base == negative).all():
            runs[-1].append(str(name))
            taken |= ones
        else:
            runs.append([str(name)])
            taken, base = (ones if is_dummy else None), negative
    return runs


def _term_of(name: str) -> str:
    """A regressor's name without its levels."""
    return re.sub(r"\[.*?\]|::[^:]*", "", name)
