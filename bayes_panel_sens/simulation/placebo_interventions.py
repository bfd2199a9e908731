"""Placebo interventions, whose true effect is zero: each interval's coverage and width.

``placebo_laws`` invents interventions on a panel's untreated data. ``real_adopters`` moves its real
cohorts' adoption into their pre-treatment periods. Both fit each such panel as a ``Trial``.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd

from .._numerics.checks import Seed, checked_seed
from .._numerics.quantiles import critical
from .._utils.parallel import run_tasks
from ..effect.fitting import effect_posterior
from ..errors import PanelError, check_choice, check_count, silenced
from ..estimators import find_estimator
from ..options import Control, EstimatorName, EstimatorOptions, SeMethod, SimplexSolver
from ..panel.columns import as_list
from ..panel.core import Panel
from ..panel.sample import PreTreatment, check_panel
from ..pretrends.backtest import backtest
from .stress_tests import rate

AdoptionDesign = Literal["block", "staggered", "single", "short", "few"]
#: What decides which units adopt. ``"selected"`` is another name for ``"factor"``.
Selection = Literal["random", "selected", "trait", "level", "trend", "dip", "factor", "foresight"]
#: One row of a table, by column.
Row = dict[str, Hashable]

#: When each design's cohorts adopt, as shares of the periods. A design's position here enters
#: its random seeds, and so does a selection's in ``Selection``.
DESIGNS: dict[AdoptionDesign, tuple[float, ...]] = {
    "block": (0.7,),
    "staggered": (0.5, 0.65, 0.8),
    "single": (0.7,),
    "short": (0.7,),
    "few": (0.7,),
}
_SELECTIONS: tuple[Selection, ...] = get_args(Selection)
#: Units are ranked by Gumbel noise plus a score of this standard deviation; less with foresight.
_SCORE_SD, _FORESIGHT_SD = 2.5, 1.0
#: The length of the short design's panel.
_SHORT_PERIODS = 8
#: Selection on a factor draws one of so many leading factors.
_FACTORS = 3
#: How early a real cohort is moved, as shares of its pre-treatment periods.
_LEADS = (0.15, 0.3, 0.5)
#: A moved cohort needs so many untreated periods left, and so many comparison clusters.
_LEAST_PERIODS, _LEAST_COMPARISONS = 3, 5


@dataclass(frozen=True)
class Trial:
    """How each placebo panel is analysed. Without ``backtest_options`` there are no backtests."""

    estimator: EstimatorName
    options: Mapping[str, Any]
    backtest_options: Mapping[str, Any] | None
    posterior_options: Mapping[str, Any]

    @classmethod
    def checked(
        cls,
        estimator: EstimatorName,
        options: Mapping[str, Any],
        backtests: bool | Mapping[str, Any] | None,
        posterior: Mapping[str, Any] | None,
    ) -> Self:
        find_estimator(estimator)
        given = {} if backtests is True else backtests or {}
        # The intervals are compared, so one level serves all three.
        levels = {each["level"] for each in (given, posterior or {}) if "level" in each}
        if len(levels) > 1:
            raise ValueError("The backtests and the posterior must have one level.")
        level = {"level": levels.pop() if levels else 0.95}
        with_level = None if backtests is False else {**given, **level}
        return cls(estimator, options, with_level, {**(posterior or {}), **level})

    def on(self, make: Callable[[], Panel]) -> Row:
        """The estimate's ``error``, each half-width, and the posterior's ``centre``.

        What cannot be computed is left out, and ``failure`` says why.
        """
        row: Row = {}
        with silenced():
            try:
                fit = find_estimator(self.estimator).function(make(), n_jobs=1, **self.options)
            except PanelError as error:
                return {"failure": str(error)}
            se = fit.se
            try:
                low, high = effect_posterior(fit, **self.posterior_options).interval
                row |= {"centre": (low + high) / 2, "posterior": (high - low) / 2}
            except PanelError as error:
                row["failure"] = str(error)
            try:
                if self.backtest_options is not None:
                    test = backtest(fit, engine="direct", n_jobs=1, **self.backtest_options)
                    row["backtests"], se = test.half_width, se or test.se
            except PanelError as error:
                row["failure"] = str(error)
        usual = critical(self.posterior_options["level"], fit.inference.df) * (se or np.nan)
        return row | {"error": abs(fit.effect), "usual": usual}

    def table(self, rows: list[Row], what: str) -> pd.DataFrame:
        """Those rows, with a column for each interval. ``what`` names a trial, if all failed."""
        table = pd.DataFrame(rows)
        if not {"posterior", "backtests"} & set(table):
            raise PanelError(f"No {what} could be fitted. The first failure: {table['failure'][0]}")
        wanted = ["centre", "posterior", *(() if self.backtest_options is None else ["backtests"])]
        return table.assign(**{name: np.nan for name in wanted if name not in table})


def _coverage(name: str, errors: pd.Series, half_widths: pd.Series) -> dict[str, float]:
    return rate(name, (errors.abs() <= half_widths)[half_widths.notna()].to_numpy())


def summarised(rows: pd.DataFrame) -> dict[str, float]:
    """The coverage and median width of each interval, over some trials."""
    fitted = rows.dropna(subset="backtests" if "backtests" in rows else "error")
    result = _coverage("coverage_usual", fitted["error"], fitted["usual"])
    if "backtests" in rows:
        result |= _coverage("coverage", fitted["error"], fitted["backtests"])
    result["width_usual"] = 2 * fitted["usual"].median()
    if "backtests" in rows:
        result["width"] = 2 * fitted["backtests"].median()
        result["width_ratio"] = (fitted["backtests"] / fitted["usual"]).median()
    return result | {
        "replications": len(fitted),
        "failed": len(rows) - len(fitted),
        **_coverage("coverage_posterior", rows["centre"], rows["posterior"]),
        "width_posterior": 2 * rows["posterior"].median(),
        "width_ratio_posterior": (rows["posterior"] / rows["usual"]).median(),
        "failed_posterior": int(rows["posterior"].isna().sum()),
    }


def _plain(panel: Panel) -> Panel:
    """Without the doses, timing options and notes that belong to the real treatment."""
    return replace(panel, doses=None, anticipation=0, window=None, balanced_window=False, notes=())


# Invented interventions


def untreated_part(panel: Panel) -> Panel:
    """The never-treated units, or all units before the first adoption: whichever is larger."""
    never = panel.take_units(np.flatnonzero(~panel.ever_treated))
    is_early = np.arange(panel.shape[1]) < panel.adoption.min() - panel.anticipation
    early = panel.take_periods(is_early)
    usable = [each for each in (never, early) if each.shape[0] >= 8 and each.shape[1] >= 4]
    if not usable:
        raise PanelError(
            "Placebo interventions need eight or more untreated units over four periods."
        )
    return _plain(max(usable, key=lambda each: each.n_observed))


def _traits(panel: Panel) -> list[np.ndarray]:
    """Each unit's first known value of each covariate in which they differ."""
    firsts = (pd.DataFrame(each).bfill(axis=1)[0] for each in panel.covariates.values())
    return [each.rank().fillna(len(each) / 2).to_numpy() for each in firsts if each.nunique() > 1]


def _score(panel: Panel, selection: Selection, start: int, rng: np.random.Generator) -> np.ndarray:
    """What units are selected on, for an intervention whose first cohort adopts at ``start``."""
    if selection == "trait":
        traits = _traits(panel)
        return traits[rng.integers(len(traits))] if traits else np.zeros(panel.shape[0])
    effects = panel.in_population("cells").fixed_effects(panel.observed)
    paths = effects.residual(panel.filled_outcome)
    before, later = paths[:, :start], paths[:, start:]
    if selection == "level":
        levels = (panel.filled_outcome - effects.deviations(panel.filled_outcome)).mean(axis=1)
        return levels + before.mean(axis=1)
    if selection == "trend":
        return before @ (np.arange(start) - (start - 1) / 2)
    if selection == "dip":
        return before[:, -1] - before[:, -4:-1].mean(axis=1)
    if selection == "foresight":
        return later.mean(axis=1) - before[:, -1]
    return np.linalg.svd(paths, full_matrices=False)[0][:, rng.integers(_FACTORS)]


def _ranking(
    panel: Panel, selection: Selection, start: int, rng: np.random.Generator
) -> np.ndarray:
    """The clusters, those that adopt first at the front."""
    codes = panel.cluster_codes
    rank = rng.gumbel(size=codes.max() + 1)
    if selection != "random":
        score = np.bincount(codes, _score(panel, selection, start, rng)) / np.bincount(codes)
        strength = rng.choice([-1, 1]) * (_FORESIGHT_SD if selection == "foresight" else _SCORE_SD)
        rank += strength * (score - score.mean()) / (score.std() or 1.0)
    return np.argsort(-rank)


def with_intervention(
    panel: Panel, design: AdoptionDesign, selection: Selection, rng: np.random.Generator
) -> Panel:
    """An untreated panel with a placebo intervention: some units are said to adopt."""
    if design == "short" and panel.shape[1] > _SHORT_PERIODS:
        offset = np.arange(panel.shape[1]) - rng.integers(panel.shape[1] - _SHORT_PERIODS + 1)
        panel = panel.take_periods((offset >= 0) & (offset < _SHORT_PERIODS))
    periods = panel.shape[1]
    starts = [min(round(share * periods), periods - 1) for share in DESIGNS[design]]
    ranking = _ranking(panel, selection, starts[0], rng)
    count = {"single": 1, "few": 3}.get(design, max(round(len(ranking) / 4), len(starts)))
    adoption = np.full(len(ranking), periods)
    for members, start in zip(np.array_split(ranking[:count], len(starts)), starts, strict=True):
        adoption[members] = start
    return replace(panel, adoption=adoption[panel.cluster_codes]).usable()


def _one_intervention(
    panel: Panel, trial: Trial, case: tuple[AdoptionDesign, Selection, list[int]]
) -> Row:
    design, selection, seed = case
    make = partial(with_intervention, panel, design, selection, np.random.default_rng(seed))
    return {"design": design, "laws": selection, **trial.on(make)}


def placebo_laws(
    panel: Panel,
    estimator: EstimatorName = "sdid",
    replications: int = 100,
    *,
    designs: AdoptionDesign | Sequence[AdoptionDesign] = ("block", "staggered", "single", "short"),
    laws: Selection | Sequence[Selection] = ("random", "selected"),
    backtest: bool | Mapping[str, Any] | None = None,
    effect_posterior: Mapping[str, Any] | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    adjust: str | Iterable[str] | None = None,
    se: SeMethod | None = None,
    control: Control | None = None,
    penalty: float | None = None,
    intercept: bool | None = None,
    solver: SimplexSolver | None = None,
    folds: int | None = None,
    trim: float | None = None,
) -> pd.DataFrame:
    """How often the usual interval, the backtests' and the posterior's cover a true effect of zero.

    Placebo interventions are laid on the never-treated units, or on all units before the first
    adoption if that is more data. There is a row for each design and kind of selection.
    ``coverage`` and the median ``width`` are the backtests', and ``width_ratio`` is their median
    ratio to the usual interval. The same names with ``_posterior`` are the effect posterior's. The
    trials share one panel, so the Monte Carlo errors say nothing of other panels.

    Parameters
    ----------
    designs : list of {"block", "staggered", "single", "few", "short"}
        Who adopts, and when:

        - ``"block"``: a quarter of the units, at 70% of the periods.
        - ``"staggered"``: a quarter of the units, in cohorts at 50%, 65% and 80% of the periods.
        - ``"single"`` and ``"few"``: one unit, and three.
        - ``"short"``: a quarter of the units, in a random stretch of eight periods.
    laws : list of {"random", "trait", "level", "trend", "dip", "factor", "foresight"}
        The kinds of placebo intervention, which differ in how units are selected:

        - ``"random"``: at random.
        - ``"trait"``: by one of the covariates.
        - ``"level"``, ``"trend"`` and ``"dip"``: by the level, the trend or the last change of
          their earlier outcomes.
        - ``"factor"``, also called ``"selected"``: by their loading on one of the outcome's three
          leading factors, so that their trends differ.
        - ``"foresight"``: by their later outcomes, which no method can see.
    backtest : mapping or False, optional
        Arguments for ``backtest``, or False to leave the backtests out, which is much quicker.
    effect_posterior : mapping, optional
        Arguments for ``effect_posterior``. The keywords from ``adjust`` on are the estimator's.
    """
    options = EstimatorOptions.given(locals(), but=("seed", "n_jobs", "replications"))
    check_panel(panel)
    trial = Trial.checked(estimator, options, backtest, effect_posterior)
    check_count("replications", replications, 2)
    for name, given, known in (("designs", designs, DESIGNS), ("laws", laws, _SELECTIONS)):
        for each in as_list(given) or [None]:
            check_choice(name, each, known)
    panel, seed = untreated_part(panel), checked_seed(seed)
    if "trait" in as_list(laws) and not _traits(panel):
        raise PanelError(
            "Selection on a trait needs a covariate in which the untreated units differ. Name some "
            "in the panel's covariates=."
        )
    cases = [
        (design, kind, [seed, list(DESIGNS).index(design), _SELECTIONS.index(kind), number + 1])
        for design, kind, number in product(as_list(designs), as_list(laws), range(replications))
    ]
    task = partial(_one_intervention, panel, trial)
    rows = run_tasks(task, cases, label="placebo interventions", n_jobs=n_jobs)
    groups = trial.table(rows, "placebo intervention").groupby(["design", "laws"], sort=False)
    return pd.DataFrame(
        [{"design": key[0], "laws": key[1], **summarised(part)} for key, part in groups]
    )


# Real cohorts, moved early


def _cases(panel: Panel) -> list[tuple[int, int]]:
    """Each cohort's adoption, with each number of periods by which it can be moved."""
    cases = []
    for start in panel.adoption_starts.tolist():
        length = PreTreatment(panel, start).length
        others = panel.cluster_codes[panel.adoption > start]
        leads = sorted({max(round(share * length), 1) for share in _LEADS})
        if len(np.unique(others)) >= _LEAST_COMPARISONS:
            cases += [(start, lead) for lead in leads if length - lead >= _LEAST_PERIODS]
    return cases


def moved_early(panel: Panel, start: int, lead: int) -> Panel:
    """A cohort and the units that were untreated when it adopted, up to the period before."""
    length, rows = start - panel.anticipation, np.flatnonzero(panel.adoption >= start)
    part = panel.take_units(rows).take_periods(np.arange(panel.shape[1]) < length)
    adoption = np.where(panel.adoption[rows] == start, length - lead, length)
    return replace(_plain(part), adoption=adoption).usable()


def _one_move(panel: Panel, trial: Trial, case: tuple[int, int]) -> Row:
    start, lead = case
    labels = {"cohort": panel.periods[start], "units": int(np.sum(panel.adoption == start))}
    return labels | trial.on(partial(moved_early, panel, start, lead))


def each_move(panel: Panel, trial: Trial, n_jobs: int | None) -> pd.DataFrame:
    """``Trial.on`` for each cohort and lead."""
    if not (cases := _cases(panel)):
        raise PanelError(
            "No cohort can be moved early. That takes four periods before it adopts, and five "
            "units or clusters that adopt later or never. Try simulation.placebo_laws."
        )
    rows = run_tasks(partial(_one_move, panel, trial), cases, label="cohorts", n_jobs=n_jobs)
    return trial.table(rows, "moved cohort")


def real_adopters(
    panel: Panel,
    estimator: EstimatorName = "imputation",
    *,
    backtest: bool | Mapping[str, Any] = True,
    effect_posterior: Mapping[str, Any] | None = None,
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
) -> pd.DataFrame:
    """How often each interval covers zero when your own cohorts are said to adopt early.

    Each cohort is moved back by 15%, 30% and 50% of its pre-treatment periods, and compared with
    the units that were untreated until it really adopted. The panel stops there, so the true effect
    is zero unless units anticipated the treatment. The first row has all trials, and then each
    cohort has one. The columns and the arguments are those of ``placebo_laws``. A cohort's trials
    overlap, so the Monte Carlo errors are too small.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> table = bps.simulation.real_adopters(bps.datasets.castle(), backtest=False)
    >>> int(table["replications"][0])
    14
    """
    options = EstimatorOptions.given(locals(), but=("seed", "n_jobs"))
    check_panel(panel)
    options["seed"] = checked_seed(seed)
    rows = each_move(panel, Trial.checked(estimator, options, backtest, effect_posterior), n_jobs)
    parts = [("all", rows), *rows.groupby("cohort", sort=False)]
    return pd.DataFrame(
        {"cohort": name, "units": part.drop_duplicates("cohort")["units"].sum(), **summarised(part)}
        for name, part in parts
    )
