"""Our fit for pyfixest's ``did2s``. Gardner's estimator is imputation.

The result keeps no first stage, but it keeps what that stage predicted for each row. The prediction
is an exact sum of the stage's terms, so the fewest terms that fit it exactly are those.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._numerics.fixed_effects import FixedEffects, Regression, is_nested
from ..._utils.display import number
from ...errors import listing
from ...notes import Code, Note
from ...panel.core import Panel
from ...panel.sample import complete_covariates, covariate_names
from ..fit import Fit, regression_on, squares_by_unit
from ..imputation import Imputation, imputation
from .matching import Match, Rows, effect_choices, factors_of
from .regression_fits import MeanOfLags, effect_of, on_part
from .regressions import Effect, PeerRegression

#: did2s recovers its fixed effects by an iteration that stops early.
_TOLERANCE = 1e-3
#: For that reason, residual variances that differ by less than this share are the same.
_SAME_VARIANCE = 0.01
_FIRST_STAGE = (
    "Its first stage is not found here. It must have unit and period effects. Give the panel that "
    "stage's covariates, as covariates=, and any further effects, as absorb= or unit_trends=."
)


def match_two_stage(peer: PeerRegression, rows: Rows, adjust: list[str] | None) -> Match:
    effect = effect_of(peer, rows)
    panel = rows.usable(_guessed_clusters(peer, rows, rows.sample()))
    stage = _first_stage(peer, rows, panel, adjust)
    # Without a first stage, the fit serves only to word the refusal.
    panel, covariates = stage or (panel, adjust or [])
    fit = imputation(panel, adjust=covariates, se="none")
    ratio = _residual_ratio(fit, peer, rows)
    if len(effect.names) > 1:
        fit = _mean_of_imputed_lags(fit, rows, peer.design[effect.names].to_numpy(float))
    # Our terms fit its prediction even if it had coarser ones, such as cohorts' effects for units'.
    is_coarser = ratio > 1 + _SAME_VARIANCE
    if is_coarser:
        text = (
            "Its first stage lacks unit or period effects, yet has the estimate of the one with "
            f"them. Its residual variance is {number(ratio, 3)} times that one's. "
        )
        if len(effect.names) > 1:
            text += "Robustness values here are net of both effects, and its own would be smaller."
        else:
            text += "Robustness values are shares of its own, so benchmarks' bounds are too large."
            fit = fit.quiet_refit(fit.panel, residual_ratio=ratio)
        fit = replace(fit, notes=(*fit.notes, Note(Code.PEER_FIT, text, residual_ratio=ratio)))
    cause = _why_different(peer, rows, effect, adjust)
    is_other = stage is None or (is_coarser and bool(panel.further_effects))
    doubt = cause if is_other else ""
    return Match(effect.value, effect.se, fit, peer.df, cause, _TOLERANCE, doubt=doubt)


def _why_different(
    peer: PeerRegression, rows: Rows, effect: Effect, adjust: list[str] | None
) -> str:
    others = peer.design.filter(peer.slopes.index).drop(columns=effect.names)[rows.treatment != 0]
    if len(covariates := others.columns[others.any()]):
        return (
            f"Its second stage has {listing(covariates)} too. Fit it with did2s(), with covariates "
            "in the first stage only."
        )
    cause = rows.other_outcome(peer.outcome) or _FIRST_STAGE
    if adjust is not None:
        cause += " Leave adjust= out."
    if len(np.unique(rows.cells)) < len(rows.cells):
        cause += (
            " A covariate that differs between the rows of a cell, as a person's traits do, cannot "
            "be taken over: fit it without that, or on a table of cell means."
        )
    return cause


def _first_stage(
    peer: PeerRegression, rows: Rows, panel: Panel, adjust: list[str] | None
) -> tuple[Panel, list[str]] | None:
    """The panel with the fewest effects, and the fewest covariates, that fit its prediction."""
    predicted = panel.outcome - on_part(rows.means(peer.residuals), rows.source, panel)
    predicted = np.where(panel.observed, predicted, 0.0)
    sliver = 1e-7 * panel.outcome[panel.observed].std() + 1e-13 * np.abs(predicted).max()
    allowed = covariate_names(panel, list(panel.variables) if adjust is None else adjust)
    complete = [
        name for name in allowed if not np.isnan(panel.covariates[name][panel.observed]).any()
    ]
    names = [name for name, columns in panel.variables.items() if set(columns) <= set(complete)]

    def fits(effects: FixedEffects, names: list[str]) -> bool:
        left = Regression(effects, complete_covariates(panel, names)).residual(predicted)
        return bool(left[panel.observed].std() <= sliver)

    found: list[tuple[FixedEffects, Panel]] = []
    for each in _possible_effects(peer, rows, panel):
        if fits(effects := each.fixed_effects(panel.observed), names):
            found.append((effects, each))
            if not each.further_effects:
                break
    if not found:
        return None
    effects, each = min(found, key=lambda pair: pair[0].rank)
    for name in names[::-1]:
        if fits(effects, fewer := [other for other in names if other != name]):
            names = fewer
    return each, names


def _possible_effects(peer: PeerRegression, rows: Rows, panel: Panel) -> Iterator[Panel]:
    """Each choice of the panel's further effects, and then each column of the fit's table."""
    yield from effect_choices(panel)
    for name, levels in factors_of(peer.data).items():
        is_new = not any(is_nested(at, levels) for at in (rows.units, rows.periods))
        if is_new and levels.max() < panel.n_observed / 2 and is_nested(rows.cells, levels):
            grid = np.zeros(rows.source.shape, dtype=int)
            grid[rows.units, rows.periods] = levels
            absorbed = {str(name): on_part(grid, rows.source, panel)}
            yield replace(panel.without_further_effects(), absorbed=absorbed)


def _residual_ratio(fit: Fit, peer: PeerRegression, rows: Rows) -> float:
    """Its residual variance on the untreated cells, over ours."""
    panel = fit.panel
    regression = regression_on(panel, panel.untreated, fit)
    theirs = np.nan_to_num(on_part(rows.means(peer.residuals), rows.source, panel))
    ours = float(squares_by_unit(regression, panel).sum())
    return float(np.vdot(regression.effects.weights, theirs**2)) / ours if ours else 1.0


def _guessed_clusters(peer: PeerRegression, rows: Rows, panel: Panel) -> Panel:
    """did2s keeps only the number of clusters, which is enough if one grouping has so many."""
    units, count = rows.units, peer.cluster_count or 0
    if count == len(np.unique(units)):
        name, panel = "the units", replace(panel, clusters=None)
    elif count == len(np.unique(panel.cluster_codes[units])):
        name = "the panel's"
    elif len(found := rows.groupings(peer.data, count)) == 1:
        column, codes = found.popitem()
        name, panel = str(column), rows.clustered(panel, codes[:, None])
    else:
        text = (
            f"The fit has {count} clusters, and does not say which. The standard errors computed "
            "here do not use them: give the panel that column as cluster=."
        )
        return panel.with_notes(Note(Code.PEER_FIT, text, clusters=count, clusters_lost=True))
    rivals = [
        column
        for column, codes in factors_of(peer.data).items()
        if codes.max() + 1 == count and not is_nested(units, codes)
    ]
    if not rivals:
        return panel
    text = (
        f"The fit does not name its {count} clusters. They are taken to be {name}, but there are "
        f"as many of {listing(rivals, most=3)}. If it is clustered by that, its standard error "
        "ignores some of a unit's correlation over time."
    )
    return panel.with_notes(Note(Code.PEER_FIT, text, cluster=name, clusters=count))


def _mean_of_imputed_lags(fit: Fit, rows: Rows, lags: np.ndarray) -> Fit:
    """Each coefficient of a second stage is the mean of its rows' imputed effects."""
    assert isinstance(fit.solution, Imputation)
    shares = lags * rows.weights[:, None]
    cells = rows.sums((shares / shares.sum(axis=0)).mean(axis=1))
    weights = fit.solution.weights_of(on_part(cells, rows.source, fit.panel))
    options = {"lags": lags.shape[1], "adjusted": fit.adjusted, "weights": weights}
    return MeanOfLags.fit("Your two-stage event study", fit.panel, **options)
