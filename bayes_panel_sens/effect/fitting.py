"""``effect_posterior``: from a fit, and what its user says of confounders, to the result."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.checks import Seed, checked_seed
from .._numerics.quantiles import critical
from .._utils.display import number
from .._utils.garbage import rare_collections
from .._utils.parallel import announce
from ..errors import PanelError, nearest, silenced, warn
from ..estimators.fit import Fit, check_fit
from ..notes import Code, Note, with_code
from ..options import Distribution, Engine, PosteriorOptions, PosteriorTarget
from ..sensitivity import formulas
from ..sensitivity.benchmarks import REFIT_SLACK, Benchmarks
from ..sensitivity.route_a import RouteA
from ..sensitivity.route_b import RouteB
from ..sensitivity.yardsticks import Yardsticks
from .bias import Bias
from .confounders import Confounder
from .estimand import RELATIVE_TOLERANCE
from .model import checked_kappa, checked_priors
from .result import EffectPosterior
from .statistics import (
    SufficientStatistics,
    average_fit,
    statistics_from_estimate,
    sufficient_statistics,
)

Stated = Confounder | RouteA | RouteB

#: A route may come from published numbers, so its estimate need only be this near the fit's.
_SAME_ESTIMATE = 0.01


def checked_confounders(given: Stated | Sequence[Stated] | None) -> list[Stated]:
    if given is None:
        return []
    several: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    for each in several:
        if not isinstance(each, Stated):
            what = "a function that is not called" if callable(each) else f"{each!r:.60}"
            raise TypeError(
                "confounder= takes confounders.pooled(), like(...), prior(...) or shock(...), a "
                f"RouteA, a RouteB, or a list of them, and not {what}."
            )
    return several


def _caveat(cause: str, text: str, **values: object) -> Note:
    return Note(Code.CONFOUNDER_CAVEAT, text, None, cause=cause, **values)


def _like(
    confounder: Confounder, benchmarks: Benchmarks, label: str
) -> tuple[Confounder, list[Note]]:
    """With the benchmark's pair as its values."""
    table, name = benchmarks.table, confounder.name
    if name not in table.index:
        names = table.index[table["kind"] != "latent factor"]
        hint = nearest(name, names) if len(names) else "The panel has no covariates."
        raise PanelError(
            f"There is no covariate {name!r} for the confounder to be like. {hint} To add one, "
            "name it in the panel's covariates= (--covariates)."
        )
    row = table.loc[name]
    if not min(row["r2_outcome"], row["r2_alpha"]) > 0:
        why = f"it is {row['note']}" if row["note"] else "a partial R² of it is zero"
        raise PanelError(
            f"A confounder like {name!r} would do nothing, as {why}. Choose another covariate, or "
            "state the strength with confounders.prior."
        )
    notes = []
    if row["note"]:
        text = f"{label} is a doubtful yardstick ({row['note']})."
        notes.append(_caveat("yardstick", text, name=name))
    return replace(confounder, values=(float(row["r2_outcome"]), float(row["r2_alpha"]))), notes


def _refit_notes(bias: Bias, benchmarks: Benchmarks) -> Iterator[Note]:
    """Whether the covariate itself does more than a confounder as strong as it is allowed."""
    name, row = bias.yardstick, benchmarks.table.loc[bias.confounder.name]
    moved, bound = row["moved"], formulas.bound(bias.scale, row["r2_outcome"], row["r2_alpha"])
    if abs(moved) > REFIT_SLACK * bound:
        yield _caveat(
            "refit",
            f"Adjusting for {name} moves the estimate by {number(moved, 3)}, but a confounder with "
            f"its partial R² is allowed only {number(bound, 3)}. That is the bound on this fit's "
            "scale and given the other benchmarks, which is no limit on a refit.",
            moved=moved,
            bound=bound,
        )


def _from_route(
    route: RouteA | RouteB, fit: Fit
) -> tuple[Confounder, np.ndarray | None, list[Note]]:
    """Its confounder, Route B's draws of the pair, and what to know of it."""
    if not np.isclose(effect := route.robustness.effect, fit.effect, rtol=_SAME_ESTIMATE, atol=0):
        raise ValueError(
            f"This {type(route).__name__} is for an estimate of {number(effect)}, and the fit's is "
            f"{number(fit.effect)}. Make the route from this fit."
        )
    if isinstance(route, RouteA):
        text = (
            f"The confounder has Route A's illustrative prior, {route.label}, which nobody chose."
        )
        return (
            Confounder("prior", "either", values=route.priors),
            None,
            [_caveat("illustrative", text)] * route.illustrative,
        )
    pairs = route.draws.sort_values("bound")[["r2_outcome", "r2_alpha"]].to_numpy()
    text = f"The confounder comes from a Route B that is exploratory: {route.reasons()}."
    notes = [] if route.calibrated else [_caveat("exploratory", text)]
    return Confounder("route_b", "either"), pairs, notes


def _treated_weight(fit: Fit) -> float:
    """The sum of the estimand's weights on treated cells, which for an average is one."""
    weights = fit.cell_weights()[fit.panel.treated]
    total = float(weights.sum())
    return total if abs(total) > RELATIVE_TOLERANCE * np.abs(weights).sum() else 0.0


def _measured(stated: Stated, fit: Fit, on: Yardsticks, statistics: SufficientStatistics) -> Bias:
    """One confounder on the scale of the estimand, whose fit is that of the yardsticks."""
    weight = _treated_weight(on.fit)
    per_cell = 1 / weight if weight else 0.0
    notes: list[Note] = []
    if not isinstance(stated, Confounder):
        confounder, pairs, notes = _from_route(stated, fit)
        scale = (stated.robustness if on.fit is fit else on.cautious).scale
        bias = Bias(confounder, scale, per_cell, pairs=pairs)
    elif stated.kind == "shock":
        bias = Bias(stated, weight, per_cell=1.0)
        if not weight:
            text = (
                "The weights on treated cells sum to zero, so a shock that is the same in all of "
                "them cancels, and changes nothing."
            )
            notes = [_caveat("cancels", text)]
    elif stated.kind == "pooled":
        own_noise = float(np.sqrt(statistics.covariance[0, 0]))
        factor = min(own_noise / on.noise, 1.0) if statistics.allows_for_selection else 1.0
        bias = Bias(stated, on.pooled_scale, per_cell, factor, on.pooled)
        notes = list(on.pooled.notes())
    elif stated.kind == "like":
        label = replace(fit.panel.names, prose=True).column(stated.name)
        confounder, notes = _like(stated, on.benchmarks, label)
        bias = Bias(confounder, on.cautious.scale, per_cell, yardstick=label)
        notes += _refit_notes(bias, on.benchmarks)
    else:
        bias = Bias(stated, on.cautious.scale, per_cell)
    if statistics.allows_for_selection and bias.may_overshoot:
        text = (
            "If the confounder shows before adoption, the allowance for selection has already "
            "removed part of its bias, and removing all of it again overshoots."
        )
        notes.append(_caveat("overlap", text))
    return replace(bias, notes=(*notes, *bias.cap_notes()))


def _without_selection(on: Yardsticks, level: float, why: str) -> SufficientStatistics:
    """The estimate, with a normal error whose interval is the usual one."""
    fit = on.fit
    if fit.se:
        sd = fit.se * critical(level, fit.inference.df) / critical(level)
        start = "its standard error"
    else:
        sd, start = on.noise, "the noise of the untreated paths, for want of a standard error"
    text = f"The posterior allows for no selection, and starts from the estimate and {start}. {why}"
    statistics = statistics_from_estimate(fit, sd, Note(Code.NO_SELECTION, text, sd=sd))
    cautions = with_code(fit.notes, Code.SE_UNDERSTATED)  # its interval inherits them
    return replace(statistics, notes=(*statistics.notes, *cautions))


def _result(
    fit: Fit, statistics: SufficientStatistics, options: PosteriorOptions
) -> EffectPosterior:
    return EffectPosterior(
        evidence=statistics,
        estimate=fit.effect,
        usual_interval=fit.interval(options.level),
        outcome_name=fit.panel.outcome_label,
        kappa=checked_kappa(options.kappa),
        priors=checked_priors(options.priors),
        level=options.level,
        engine="direct",
        seed=checked_seed(options.seed),
        draw_count=options.draws,
        notes=statistics.notes,
        is_difference=fit.target.between is not None,
        null=float(options.null),
        labels=fit.panel.names.labels,
    )


def for_selection(fit: Fit, options: PosteriorOptions) -> EffectPosterior:
    """The posterior with no confounder, by the direct engine."""
    statistics = sufficient_statistics(fit, options.target)
    return _result(fit, statistics, options).with_model_notes()


def with_confounders(
    start: EffectPosterior | str,
    confounders: Sequence[Stated],
    yardsticks: Yardsticks,
    options: PosteriorOptions,
) -> EffectPosterior:
    """By the direct engine. ``start`` is ``for_selection``'s result, or why there is none."""
    fit = yardsticks.fit
    with silenced():  # the fits and benchmarks behind the scale are not the user's own
        if isinstance(start, str):
            start = _result(fit, _without_selection(yardsticks, options.level, start), options)
        if start.evidence.is_average:
            yardsticks = yardsticks.of(average_fit(fit))
        biases = [_measured(each, fit, yardsticks, start.evidence) for each in confounders]
    if len(start.evidence.times) and not all(each.per_cell for each in biases):
        # No shift of every treated cell biases such an estimand, so (27) does not apply.
        start = replace(start, evidence=start.evidence.without_event_times(), engine="direct")
    return start.with_biases(biases).with_model_notes()


def by_engine(result: EffectPosterior, options: PosteriorOptions) -> EffectPosterior:
    """A direct result as it is, or with the draws of NUTS if the options ask for them."""
    if options.engine == "direct":
        return result
    announce("The effect's posterior: compiling and sampling the PyMC model.")
    with rare_collections():
        from .._bayes.pymc import sample

        idata = sample(result.model, options.draws, result.seed, options.sample or {})
    return result._with_draws(idata, "pymc")


def effect_posterior(
    fit: Fit,
    *,
    confounder: Stated | Sequence[Stated] | None = None,
    kappa: float | Distribution = "log_normal(0, 0.5)",
    priors: Mapping[str, Distribution] | None = None,
    level: float = 0.95,
    engine: Engine = "direct",
    draws: int = 4000,
    sample: Mapping[str, Any] | None = None,
    seed: Seed = 0,
    target: PosteriorTarget = "auto",
    null: float = 0.0,
) -> EffectPosterior:
    """A posterior for a fit's effect, which learns from every period before adoption.

    It corrects for selection on earlier changes, such as a trend or a dip, and allows for a latent
    selection bias in later ones. Each unit has its own noise. Any fit will do. This goes beyond the
    paper. The methods note, docs/method.md, gives its equations.

    Parameters
    ----------
    confounder : optional
        A hidden confounder to allow for too: one of ``confounders``, a ``RouteA``, a ``RouteB``, or
        a list of them. With one, a fit that has too few pre-treatment periods starts from its
        estimate and standard error, and allows for no selection.
    kappa : float or distribution
        The selection multiplier: it scales the selection bias that the pre-treatment periods do
        not predict. At 0 they predict all of it.
    priors : mapping, optional
        For the latent selection bias's ``size`` (by default ``"log_normal(-0.5, 1.25)"``) and
        ``persistence`` (``"uniform(0, 0.95)"``): text, or SciPy, PreliZ or PyMC ``.dist()``
        distributions. A prior for the ``effect`` replaces its flat one.
    level : float
    engine : {"direct", "pymc"}
        Quadrature on a grid, which draws only for ``idata``, or NUTS on the result's ``model``.
    draws, sample
        As for ``route_b``.
    seed : int or Generator
        For the draws. The direct engine's numbers use none.
    target : {"auto", "fit"}
        By default the posterior is for the fit's own weighted sum of effects, unless that is a
        regression on a binary treatment whose negative weights on treated cells add up to -0.05 or
        beyond. Then it is for the average effect over the treated cells that have a comparison.
        ``"fit"`` keeps the fit's weights even so.
    null : float
        The value towards which a confounder "against" the finding moves the effect.

    Raises
    ------
    PanelError
        Without a confounder, if the pre-treatment periods are too few or show no variation, or the
        effect spans over 1,250 periods.

    Notes
    -----
    Unless you add a confounder, the posterior cannot see a shock that starts with the treatment. To
    allow for selection it needs two periods before some unit's first treatment, and outcomes that
    vary both in those periods and among the controls.

    It takes only its estimand from the fit, and predicts the counterfactual itself. So estimators
    that average the same treated cells have the same posterior, and its median can lie far from the
    estimate. Its interval is for the effect in those cells, so it can be narrower than an interval
    that counts varying effects as noise.

    With a prior on the effect, such as ``priors={"effect": "normal(0, 10)"}``, the effect is a free
    variable of the model, and its forecast is the observed variable ``centre``. ``az.bayes_factor``
    needs such a prior. The effect's numbers then come from quadrature under either engine. A note
    says if the data lie in the outer 1% of what the prior predicts.

    References
    ----------
    Rambachan and Roth (2023), Review of Economic Studies 90(5). Kwon and Roth (2024), AEA Papers
    and Proceedings 114.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> post = bps.effect_posterior(bps.sdid(bps.datasets.california()))
    >>> round(post.median, 1), round(post.prob_positive, 2)
    (-17.1, 0.02)
    """
    options = PosteriorOptions.of(locals())
    check_fit(fit)
    confounders = checked_confounders(confounder)
    options = replace(options, kappa=checked_kappa(kappa), priors=checked_priors(priors))
    if confounders:
        try:
            start: EffectPosterior | str = for_selection(fit, options)
        except PanelError as error:
            start = str(error)
        result = with_confounders(start, confounders, Yardsticks(fit), options)
    else:
        result = for_selection(fit, options)
    result = by_engine(result, options)
    warn(result.notes)
    return result
