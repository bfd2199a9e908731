"""``analyze``: every step from a panel or a fit to an ``Analysis``, which prints and saves."""

import os
import platform
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from . import __version__
from ._bayes.distributions import on_shares, on_the_line
from ._numerics.checks import Seed, checked_seed
from ._utils.display import Result, label_text
from ._utils.keywords import suggesting
from .checks import audits, studies
from .checks.battery import Battery, exclude_donors
from .effect.confounders import pooled
from .effect.fitting import Stated, by_engine, checked_confounders, for_selection, with_confounders
from .effect.lift import lift_table, with_reasons
from .effect.model import checked_kappa, checked_priors, is_default_kappa
from .effect.result import EffectPosterior
from .errors import PanelError, check_choice, listing, nearest, reason, silenced, warn
from .estimators import every_estimator, find_estimator
from .estimators.aggregates import Aggregates, aggregate, difference
from .estimators.fit import Fit
from .inference.solver import sharing
from .io import saved
from .io.files import write_whole
from .notes import Code, Note
from .options import (
    DEFAULT_ESTIMATOR,
    ELSEWHERE,
    NOT_ASKED,
    OPTIONAL,
    AuditChoice,
    AuditOptions,
    BacktestOptions,
    Control,
    CountRule,
    Distribution,
    Engine,
    EstimatorName,
    EstimatorOptions,
    FamilyName,
    LiftOptions,
    Link,
    Population,
    PosteriorOptions,
    Residual,
    RouteBOptions,
    ScaleOptions,
    SeMethod,
    SimplexSolver,
    SplitOptions,
    Thresholds,
    declared,
)
from .panel.core import Panel
from .pretrends.backtest import Backtest, TooFewPrePeriods
from .pretrends.backtest import backtest as run_backtest
from .pretrends.backtest_errors import BacktestErrors
from .report import page
from .report.text import Report
from .results import Results
from .sensitivity.benchmarks import Benchmarks, multiples_of_strongest
from .sensitivity.families import Family
from .sensitivity.route_a import route_a
from .sensitivity.route_b import RouteB, check_options, failed_on_data, route_b
from .sensitivity.scale import Robustness
from .sensitivity.yardsticks import Yardsticks


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Results, Result):
    """A fit with everything that a report says of it. Print it, or call ``to_html``.

    In Jupyter it shows the verdict, the plot of the posterior and the notes.

    Attributes
    ----------
    fit : Fit
    fitted, refit : Robustness
        From the two representers. ``robustness`` is the more cautious, which the routes use.
    benchmarks : Benchmarks
    route_a : RouteA
    route_b : RouteB or None
        None if no benchmark counts.
    effect_posterior, full_posterior : EffectPosterior or None
        The first allows for selection, and the second for hidden confounders too.
    backtest : Backtest or None
    event_study : EventStudy or None
        Where one is None, ``skipped`` says why. Backtests that give no interval leave their errors
        in ``tables["backtest_errors"]``.
    tables : mapping
        Prior studies and audits, by name. An audit with ``refit_`` columns has the fitted
        representer in the others; the rest use the representer of ``robustness``.
    skipped : mapping
        Each audit that did not run, with the reason.
    part_notes : tuple of str
        Those of ``notes`` that are about the effects which ``by=`` asked for.
    """

    @property
    def notes(self) -> tuple[Note, ...]:
        """Everything that was dropped, assumed or warned of. Each is text, with a ``code``."""
        return Report(self).notes

    @property
    def lift(self) -> pd.DataFrame | None:
        """Each row of the answer in percent and as a total; None unless ``lift=`` or logs gave it.

        Each row has an interval, and the posteriors' rows have ``prob_positive``. ``prob_exceeds``
        is the probability of more than the ``limit``, which is your threshold or your cost. Where
        there is no number, ``withheld`` gives the reason. ``EffectPosterior.summary`` explains both
        quantities and when they are withheld.
        """
        return with_reasons(self.tables["lift"]) if "lift" in self.tables else None

    def describe(self) -> str:
        """The verdict, which is a small table and a few sentences, then the notes.

        The table has up to three rows: the estimate with its usual confidence interval, the
        posterior that allows for selection, and the posterior that also allows for hidden
        confounders. The second is missing if there are too few pre-treatment periods. With
        ``lift=`` or a logged outcome, a second table gives the same rows in percent and as totals.
        Estimates and interval ends are rounded alike, to about a hundredth of the interval's width.

        The verdict has at most 220 words. Sentences that do not fit move to the top of the notes:
        details first, such as the standard error's method, and cautions last.

        Notes
        -----
        **The sign.** The wording follows the last row. A row has a *finding* if its interval
        excludes zero. With ``null=``, read that value for zero.

        - *Probably* positive or negative: that sign has a posterior probability of 90% or more.
          Below 90%, the data *do not settle* the sign.
        - *Very probably*: the probability is 97.5% or more, there is a usual interval, every
          interval excludes zero on that side, and no check undermines the result.
        - *But ...* or *Besides, ...*: an audit or a note undermines the result, by the rules in
          ``bayes_panel_sens.doubts``.
        - *Opposite sides*: the usual interval excludes zero, and the posterior makes the other sign
          probable.
        - An allowance *overturns the finding*: the row above has a finding, and this row has none
          or the opposite one. A prior on the effect is named if it is the cause.
        - The confounder *carries the effect past zero*: its direction is ``"against"``, and it
          makes the other sign probable.
        - The intervals *rule out* the effects beyond their lowest and highest ends. This is said if
          no row has a finding or, without a confounder, if either row has none.

        **Cautions.**

        - The second row is *far* from the estimate if they differ by 0.75 standard errors, or by
          0.75 posterior standard deviations if that is less. The report then shows what moves it.
        - The second row is the *average* effect if the first is a regression with large negative
          weights. The wording then follows the posteriors alone, and names the cells averaged.
        - *The sign can mislead* if the estimate has such weights and no row is an average, as with
          doses.
        - An interval *may be too narrow* or *too wide* if a note says so. The same caution goes
          with a pre-trend test that rejects, if the event study has such a note.

        **Confounding.**

        - Both *robustness values* are quoted, with whether the strongest covariate reaches them, if
          the estimate is significant. They are also quoted if its one-sided p-value is at most 0.10
          and the second row makes its sign probable. Without a standard error, the posterior alone
          decides.
        - *Selection already explains* most of the estimate if the second row's median is under half
          of it.
        - A confounder *could overturn the posterior's finding* if the finding survives the pooled
          confounder, but would not survive the strongest covariate's bias bound in its place.
        - A *refit* with a covariate is quoted if it exceeds its bias bound: see ``Benchmarks``.
        - *Route A* is quoted if you gave a prior, and *Route B* if it is calibrated.

        **P-values.** The verdict can give three, and names each.

        - The *placebo rank* tests for no effect, by ranking the size of the estimate among the
          placebo estimates.
        - *Abadie's RMSPE ratio* tests for no effect, by ranking the ratio of the post-treatment gap
          to the pre-treatment gap. It is given for synthetic control, if the audits run.
        - The *pre-trend test* tests for no effect before adoption. A large p-value is only weak
          evidence of parallel trends.

        A rank among n placebos cannot give a p-value below 1/(n + 1). The verdict says when the
        p-value is that minimum, or when even the minimum would not be significant.
        """
        return Report(self).describe()

    def paragraph(self) -> str:
        """The estimate, its sensitivity, the assumptions and the citation, for a paper.

        It gives the verdict's findings as running text, and adds what a referee would ask for:

        - the covariates that the fit adjusts for, and the event times in the pre-trend test;
        - dropped units and periods, and missing outcomes;
        - negative weights on treated cells, if they add up to -0.05 or beyond.

        It names columns unless the panel has ``labels``. Another package's standard error is
        described as clustered, robust or for independent errors if its result records that.
        Otherwise, add how it was computed. The report has this paragraph too, with its numbers as a
        LaTeX table.
        """
        return Report(self).paragraph()

    def to_frame(self) -> pd.DataFrame:
        """The paper's reporting set and the other results, one item in each row.

        The report's details and the command's ``--full`` flag show the same items, and ``to_dict``
        has their numbers.

        - *Effect* and *Standard error*: the estimate, with the standard error's method in brackets.
        - *Effect's posterior*: the median, interval and probability that allow for selection.
        - *Full posterior*: the same, allowing for hidden confounders too.
        - *Percent* and *Total*: those of ``lift``, if there is one.
        - *Undermined by*: the checks that undermine the result, if any do.
        - *Riesz scale M*: the factor that converts a confounder's strength into units of the
          outcome.
        - *Nullification RV*: the robustness value. A confounder that explains this share of the
          residual variance of both the outcome and the estimator's weights has a bias bound as
          large as the estimate.
        - *Significance RV*: the share that would put zero in the confidence interval. It is 0 if
          zero is already there, and there is none without a standard error.
        - *Backtests*: the interval and probability that allow for the estimator's pre-treatment
          errors, or those errors alone if there are too few periods.
        - *Benchmarks*: the number of covariates that serve as benchmarks, and the number of
          independent ones that they amount to.
        - *Alpha support* and *Model check M1*: two of Route B's gates.
        - *Dominance rationale*: your argument that no hidden confounder outdoes the benchmarks.
        - *Route*: B if every gate passes, and otherwise A.
        - *Route B* and *Route A*: each one's probability and status. An exploratory Route B lists
          the gates that fail in place of a probability.
        """
        return Report(self).reporting_set()

    def to_dict(self) -> dict[str, Any]:
        """The main numbers as plain values that strict JSON can hold."""
        return Report(self).as_dict()

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The self-contained report. With ``path``, it is written there too.

        It is one file, with no scripts or links. It opens with the verdict, the plot of the
        posterior, a few other figures and ``paragraph()``. The rest is in closed sections, which
        open on a click and for printing. Route B's section starts open only if it is calibrated.
        """
        html = page.render(Report(self))
        if path is not None:
            write_whole(Path(path).expanduser(), html.encode())
        return html

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write ``analysis.json`` and a netCDF file into the folder ``path``, for ``load``.

        The two files belong together. They hold the results, the posterior draws and **the panel
        itself**, so share them only where you may share the data.

        - Nothing is pickled, and a save opens under either supported version of PyMC.
        - Route A's draws are made again from the saved prior and seed, as are those of a NUTS run
          that ``analyze`` put off.
        - Your own estimator function or Route B family is not saved. Its numbers, draws and report
          load, but it cannot be refitted.
        - An earlier save is replaced only once the new one is whole, so an interruption or a full
          disk loses nothing. Another program's ``analysis.json`` is never overwritten.
        - Both files have checksums, so ``load`` refuses one that was damaged or edited.
        """
        return saved.save(self, path)

    def _repr_html_(self) -> str:
        return page.for_notebook(Report(self))

    def __repr__(self) -> str:
        return Report(self).for_terminal()


def _part(parts: Aggregates, label: Hashable) -> Fit:
    """The effect with this label, which a flag gives as text."""
    by_text = {label_text(each): fit for each, fit in parts.items()}
    if label in parts:
        return parts[label]
    if label_text(label) in by_text:
        return by_text[label_text(label)]
    with suppress(ValueError, KeyError):
        return parts[float(str(label))]
    raise PanelError(f"There is no {parts.by} {label!r} to compare. {nearest(label, by_text)}")


def _difference(parts: Aggregates, labels: Sequence[Hashable]) -> Fit:
    return difference(*(_part(parts, each) for each in labels))


def _effects_by(parts: Aggregates, scale: ScaleOptions) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    """Each part with its interval and robustness values, and the notes on single parts."""
    fits = list(parts.values())
    table = audits.compare(
        fits,
        residual=scale.residual,
        level=scale.level,
        population=scale.population,
        null=scale.null,
    ).drop(columns="fit")
    table[["low", "high"]] = [fit.interval(scale.level) or (np.nan, np.nan) for fit in fits]
    # The whole fit's notes stand once, with the estimate.
    own = [
        [Note(Code.NO_ROBUSTNESS_VALUE, why_not)]
        if pd.isna(riesz_scale)
        else [note for note in fit.notes if note not in fit.solution.notes]
        for fit, riesz_scale, why_not in zip(fits, table["scale"], table["note"], strict=True)
    ]
    table["note"] = [" ".join(notes) for notes in own]
    first = ["effect", "se", "low", "high"]
    table = table[[*first, *table.columns.drop(first)]]
    table.insert(0, "target", [str(fit.target) for fit in fits])

    estimands: dict[Note, list[str]] = {}
    for fit, notes in zip(fits, own, strict=True):
        for note in notes:
            estimands.setdefault(note, []).append(fit.target.named(fit.panel.names))
    return table, tuple(
        note.reworded(f"For {listing(each)}: {note}") for note, each in estimands.items()
    )


def _prior_studies(results: Results) -> dict[str, pd.DataFrame]:
    """How much each result depends on its priors and multipliers."""
    rv, benchmarks, calibration = results.robustness, results.benchmarks, results.route_b
    tables = {}
    if results.effect_posterior:
        tables["effect_posterior_priors"] = studies.effect_posterior(results.effect_posterior)
    if results.full_posterior:
        tables["confounder_priors"] = studies.confounder(results.full_posterior)
    if len(benchmarks.table):
        tables["multipliers"] = multiples_of_strongest(benchmarks, rv)
    if results.backtest:
        tables["backtest_priors"] = studies.backtest(results.backtest)
    if calibration is not None:
        tables["kappa_profile"] = studies.kappa_profile(calibration)
        tables["tipping_kappa"] = studies.tipping_kappa(calibration)
    if calibration is not None and benchmarks.strongest()[1] > 0:
        tables["priors"] = studies.route_a(rv, benchmarks=benchmarks, kappas=[calibration.kappa])
    else:
        tables["priors"] = studies.route_a(rv)
    return tables


def _fit(
    source: Panel | Fit, estimator: str | None, options: dict[str, Any], **running: int | None
) -> Fit:
    if isinstance(source, Fit):
        if given := listing(options if estimator is None else [*options, "estimator"]):
            raise ValueError(f"A Fit is already estimated, so analyze cannot apply: {given}.")
        return source
    kind = find_estimator(DEFAULT_ESTIMATOR if estimator is None else estimator)
    for name in options:
        if name not in signature(kind.function).parameters:
            every = every_estimator()
            owners = listing(k.name for k in every if name in signature(k.function).parameters)
            raise ValueError(f"{kind.name} has no option {name!r}. It belongs to {owners}.")
    return kind.function(source, **running, **options)


def _versions() -> dict[str, str]:
    versions = {"bayes_panel_sens": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "pandas", "pymc", "arviz"):
        versions[name] = metadata.version(name)
    return versions


def _settings(name: str, given: object, shared: Mapping[str, Any]) -> dict[str, Any] | None:
    """The checked arguments of an ``OPTIONAL`` result or the lift, or None to leave it out."""
    record = OPTIONAL.get(name, LiftOptions)
    given = bool(given) if isinstance(given, np.bool_) else given
    if given is False:
        return None
    if given is not True and not isinstance(given, Mapping):
        raise ValueError(f"{name}={given!r} must be True, False or a mapping of its arguments.")
    known, given = declared(record), {} if given is True else given
    for key in given:
        check_choice(name, key, known)
    settings = {key: value for key, value in shared.items() if key in known} | dict(given)
    record(**settings)
    return settings


def _backtest(
    fit: Fit, options: dict[str, Any] | None
) -> tuple[Backtest | BacktestErrors | None, str]:
    """The backtests, their errors alone or nothing, and why if they are not whole."""
    if options is None:
        return None, NOT_ASKED
    try:
        with silenced():  # the analysis carries its notes
            return run_backtest(fit, **options), ""
    except TooFewPrePeriods as declined:
        return declined.errors, str(declined)
    except (PanelError, MemoryError) as error:
        return None, reason(error)


def _posterior(fit: Fit, options: PosteriorOptions | None) -> EffectPosterior | str:
    """The posterior that allows for selection, or why there is none."""
    if options is None:
        return NOT_ASKED
    try:
        post = by_engine(for_selection(fit, options), options)
        post.interval  # noqa: B018  Computed here, where running out of memory loses nothing else.
        return post
    except (PanelError, MemoryError) as error:
        return reason(error)


def _confounders(
    given: Stated | Sequence[Stated] | bool | None, options: PosteriorOptions | None
) -> list[Stated] | None:
    """Those that the user stated, which may be none; or None for the default."""
    if given is None or isinstance(given, bool | np.bool_):
        return None if given is None or given else []
    if (stated := checked_confounders(given)) and options is None:
        raise ValueError(
            "confounder= goes into the effect's posterior, which effect_posterior=False leaves "
            "out. Remove one of the two."
        )
    return stated


def _full_posterior(
    start: EffectPosterior | str,
    confounders: list[Stated] | None,
    yardsticks: Yardsticks,
    options: PosteriorOptions | None,
) -> EffectPosterior | str:
    """The same with hidden confounders. Only the default one, None, may fail without an error."""
    if options is None or confounders == []:
        return NOT_ASKED
    try:
        direct = with_confounders(start, confounders or [pooled()], yardsticks, options)
        post = by_engine(direct, options)
        post.interval  # noqa: B018
        return post
    except (PanelError, MemoryError) as error:
        if confounders:
            raise
        return reason(error)


def _route_b(
    rv: Robustness,
    benchmarks: Benchmarks,
    tested: Backtest | BacktestErrors | None,
    seed: int,
    given: dict[str, Any],
) -> RouteB:
    """Route B. If the gates on its data fail, NUTS waits until something asks for it."""
    options = RouteBOptions(**given)
    run = partial(route_b, rv, benchmarks, backtest=tested or False, seed=seed, **given)
    if given.keys() & {"engine", "sample"} or not failed_on_data(rv, benchmarks, options):
        return run()
    return run(engine="direct").with_nuts_on_demand(options.draws)


def where_kappa_went(analysis: Analysis) -> list[Note]:
    """A reminder for a user who set ``kappa``, if no number to report depends on a kappa."""
    post, test = analysis.effect_posterior, analysis.backtest
    is_set = (post and not is_default_kappa(post.kappa)) or (test and test.kappa != 1)
    if analysis.route == "B" or is_set:
        return []
    text = (
        "kappa reaches Route B alone, which gives no probability to publish here. For the "
        "posterior's kappa, use effect_posterior={'kappa': ...} (--effect-posterior-kappa). For "
        "the backtests' kappa, use backtest={'kappa': ...} (--backtest-kappa)."
    )
    return [Note(Code.OPTION_UNUSED, text, option="kappa")]


@suggesting(ELSEWHERE)
def analyze(
    panel: Panel | Fit,
    estimator: EstimatorName | None = None,
    *,
    by: str | None = None,
    difference: Sequence[Hashable] | None = None,
    residual: Residual | None = None,
    level: float = 0.95,
    population: Population | None = None,
    null: float = 0.0,
    benchmarks: Benchmarks | Mapping[str, Any] | None = None,
    prior: Distribution = None,
    confounder: Stated | Sequence[Stated] | bool | None = None,
    lift: bool | Mapping[str, float] | None = None,
    effect_posterior: bool | Mapping[str, Any] = True,
    backtest: bool | Mapping[str, Any] = True,
    audits: AuditChoice = "auto",
    event_study: AuditChoice | None = None,
    exclude: Mapping[str, Sequence[Hashable]] | None = None,
    title: str | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    adjust: str | Iterable[str] | None = None,
    se: SeMethod | None = None,
    replications: int | None = None,
    control: Control | None = None,
    penalty: float | None = None,
    intercept: bool | None = None,
    solver: SimplexSolver | None = None,
    folds: int | None = None,
    trim: float | None = None,
    family: FamilyName | Family | None = None,
    link: Link | None = None,
    kappa: float | None = None,
    dominance: str | None = None,
    engine: Engine | None = None,
    priors: Mapping[str, Distribution] | None = None,
    p_eff: CountRule | float | None = None,
    m1_waiver: str | None = None,
    thresholds: Thresholds | Mapping[str, float] | None = None,
    draws: int | None = None,
    sample: Mapping[str, Any] | None = None,
) -> Analysis:
    """Estimate, find the effect's posterior and robustness values, run both routes, and audit.

    Parameters
    ----------
    panel : Panel or Fit
        Pass a fit to analyse your own estimator, or one aggregate.
    estimator : str
        ``"sdid"`` (the default), ``"synthetic_control"``, ``"matrix_completion"``,
        ``"imputation"``, ``"group_time"`` or ``"twfe"``.
    by : str, optional
        As for ``aggregate``. Those effects go into ``tables["effects_by"]`` and the report.
    difference : pair of labels, optional
        Analyse the first of those effects less the second, in place of the overall one.
    residual, level, population, null
        As for ``robustness``. The verdict's probability and wording are about ``null``. It also
        applies to the contour plot, a confounder's direction, both routes, and the audits'
        robustness values except those of placebos. Backtests, placebo p-values and breakdown values
        are always about zero.
    benchmarks : Benchmarks or mapping, optional
        Your own, or arguments for ``benchmark``.
    prior
        As for ``route_a``.
    confounder : optional
        For ``full_posterior``, as for ``effect_posterior``. None means ``confounders.pooled()``.
        False leaves it out, as ``effect_posterior=False`` does too.
    lift : bool or mapping, optional
        Give the effect in percent and as a total too, as None does for a logged outcome.
        ``{"threshold": 5, "cost": 150_000}`` adds to the verdict the probabilities of a lift above
        5% and of a total above that cost, as in ``EffectPosterior.prob_exceeds``.
    effect_posterior, backtest : bool or mapping
        Whether to run each, or its arguments. By default their engine is direct.
    audits : {"auto", True, False}
        ``"auto"`` runs those that are quick at the panel's size, and names the rest in ``skipped``.
        True runs all but ``audits.cross_fit``.
    event_study : {"auto", True, False}, optional
        The same choice for the event study and its pre-trend test. None follows ``audits``.
    exclude : mapping, optional
        Named blocks of donors to refit without.
    adjust, se, replications, control, penalty, intercept, solver, folds, trim
        The estimator's. None means its default, and one that it lacks is refused.
    engine : {"pymc", "direct"}
        Route B's. If you name it, it is the posteriors' and the backtests' too. NUTS compiles its
        model the first time, whereas ``"direct"`` needs no compiler. Without ``engine`` or
        ``sample``, Route B takes NUTS only if the gates that need no posterior pass: count, signal,
        usable pairs and alpha support. Otherwise its numbers, plots and save come from the direct
        engine, and NUTS runs when you first read its ``idata``.
    kappa : float
        Route B's alone: see Notes.
    family, link, dominance, priors, p_eff, m1_waiver, thresholds, draws, sample
        For ``route_b`` alone. None means its default.

    Notes
    -----
    Three results have a multiplier called kappa, and none affects another.

    - ``effect_posterior={"kappa": 2}`` (``--effect-posterior-kappa``) multiplies the selection bias
      that the pre-treatment periods do not predict. Its default is a prior around 1.
    - ``backtest={"kappa": 2}`` (``--backtest-kappa``) multiplies the backtests' errors. Its default
      is 1.
    - ``kappa=2`` (``--kappa``) multiplies a benchmark's odds in Route B. Its default is 2.5. If you
      set only this one and Route B is not calibrated, you are warned that it changes no number to
      report.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> analysis = bps.analyze(bps.datasets.california(), "sdid", engine="direct")
    >>> analysis.route, round(analysis.robustness.nullification, 3)
    ('A', 0.047)
    """
    options = EstimatorOptions.given(locals(), but=("seed", "n_jobs"))
    for_route_b = RouteBOptions.given(locals(), but=("seed",))
    # Bad settings are refused before any long step.
    seed = checked_seed(seed)
    check_options(RouteBOptions(**for_route_b))
    if isinstance(benchmarks, Benchmarks):
        population = population or benchmarks.population
    scale = ScaleOptions(residual=residual, level=level, population=population, null=null)
    if prior is not None:
        for each in prior if isinstance(prior, list | tuple) else [prior]:
            on_shares(each)
    engine = for_route_b.get("engine", "direct")
    shared = {"engine": engine, "level": level, "seed": seed, "n_jobs": n_jobs, "null": null}
    if (for_backtest := _settings("backtest", backtest, shared)) is not None:
        on_the_line("log_phi", BacktestOptions(**for_backtest).prior)
    for_posterior = None
    if (settings := _settings("effect_posterior", effect_posterior, shared)) is not None:
        for_posterior = PosteriorOptions(**settings)
        checked_kappa(for_posterior.kappa)
        checked_priors(for_posterior.priors)
    confounders = _confounders(confounder, for_posterior)
    for_lift = _settings("lift", True if lift is None else lift, {})
    auditing = AuditOptions(audits, exclude, event_study)
    SplitOptions(by, difference)

    with sharing():
        fit = _fit(panel, estimator, options, seed=seed, n_jobs=n_jobs)
        parts = None if by is None else aggregate(fit, by)
        if parts is not None and difference is not None:
            fit = _difference(parts, difference)
        yardsticks = Yardsticks(fit, scale, benchmarks)
        cautious, benchmarks = yardsticks.cautious, yardsticks.benchmarks
        from_prior = route_a(benchmarks.scale_of(cautious), prior, seed=seed)
        battery = Battery(fit, cautious, auditing, seed, n_jobs)
        battery.run_requested(exclude_donors)
        post = _posterior(fit, for_posterior)
        full = _full_posterior(post, confounders, yardsticks, for_posterior)
        tested, why_not = _backtest(fit, for_backtest)
        calibration = None
        if len(benchmarks.pairs):
            calibration = _route_b(cautious, benchmarks, tested, seed, for_route_b)
        battery.run(calibration)
    tables, skipped = battery.tables, battery.skipped
    part_notes: tuple[Note, ...] = ()
    if parts is not None:
        tables["effects_by"], part_notes = _effects_by(parts, scale)
    for name, result in (("effect_posterior", post), ("full_posterior", full)):
        if isinstance(result, str):
            skipped[name] = result
    if not isinstance(tested, Backtest):
        skipped["backtest"] = why_not
    if isinstance(tested, BacktestErrors):
        tables["backtest_errors"] = tested.table
    analysis = Analysis(
        fit=fit,
        fitted=yardsticks.fitted,
        refit=yardsticks.refit,
        benchmarks=benchmarks,
        route_a=from_prior,
        route_b=calibration,
        backtest=tested if isinstance(tested, Backtest) else None,
        effect_posterior=None if isinstance(post, str) else post,
        full_posterior=None if isinstance(full, str) else full,
        event_study=battery.event_study,
        part_notes=part_notes,
        tables=tables,
        skipped=skipped,
        seed=seed,
        versions=_versions(),
        title=title or f"Sensitivity of the {fit.panel.names.effect()}",
    )
    tables.update(_prior_studies(analysis))
    if for_lift is not None and (lift is not None or fit.panel.logged):
        rows = {"selection": analysis.effect_posterior, "confounders": analysis.full_posterior}
        tables["lift"] = lift_table(fit, level, rows, LiftOptions(**for_lift))
    if "kappa" in for_route_b:
        warn(where_kappa_went(analysis))
    return analysis
