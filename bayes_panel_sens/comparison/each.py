"""``analyze_each``: a column for each outcome and estimator, from one table."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from inspect import signature
from typing import Any

from .._numerics.checks import Seed, checked_seed
from .._utils.display import label_text
from .._utils.keywords import suggesting
from ..effect.fitting import Stated
from ..errors import PanelError, listing
from ..estimators import every_estimator, find_estimator
from ..inference.solver import Estimator
from ..options import (
    DEFAULT_ESTIMATOR,
    ELSEWHERE,
    AuditChoice,
    Balance,
    Collapse,
    Control,
    CountRule,
    DecimalMark,
    Distribution,
    Engine,
    EstimatorName,
    EstimatorOptions,
    FamilyName,
    Layout,
    Link,
    Population,
    Residual,
    SeMethod,
    SimplexSolver,
    Thresholds,
    declared,
)
from ..panel.columns import as_list, as_pandas
from ..panel.core import Panel
from ..panel.naming import checked_labels, outcome_label
from ..sensitivity.benchmarks import Benchmarks
from ..sensitivity.families import Family
from .columns import (
    Attempt,
    ByOutcome,
    Column,
    analyse_columns,
    attempt,
    check_by_outcome,
    is_among,
    layout_for,
    split_keywords,
    without,
)
from .result import Comparison

_HINTS = {name: hint for name, hint in ELSEWHERE.items() if name not in declared(Layout)}


def _each_once(what: str, given: object) -> list[Any]:
    names = as_list(given)
    if not names:
        raise PanelError(f"Name at least one of the {what}.")
    keys = list(map(str, names))
    if repeated := [key for at, key in enumerate(keys) if key in keys[:at]]:
        raise PanelError(f"The {what} have {listing(repeated)} twice. Name each once.")
    return names


def _takes(kind: Estimator, option: str) -> bool:
    return option in signature(kind.function).parameters


def _keywords_for(
    kind: Estimator, kinds: Sequence[Estimator], keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """Without the options that belong to others of ``kinds``. Refuses one that belongs to none."""
    lacking = [k for k in keywords if k in declared(EstimatorOptions) and not _takes(kind, k)]
    for name in lacking:
        if not any(_takes(each, name) for each in kinds):
            owners = listing(each.name for each in every_estimator() if _takes(each, name))
            raise ValueError(f"None of the estimators has {name!r}. It belongs to {owners}.")
    own = {name: value for name, value in keywords.items() if name not in lacking}
    return {**own, "estimator": kind.name}


def outcome_layouts(layout: Mapping[str, Any], given: object) -> list[dict[str, Any]]:
    """The keywords of each outcome's panel."""
    outcomes = _each_once("outcomes", given)
    check_by_outcome(layout, outcomes)
    return [layout_for(layout, each, outcomes) for each in outcomes]


def columns_of(
    built: Attempt[Panel],
    layout: Mapping[str, Any],
    estimators: object,
    keywords: Callable[[Panel], Mapping[str, Any]],
) -> list[Column]:
    """One outcome's columns. ``keywords`` gives those of ``analyze`` for its panel."""
    names = _each_once("estimators", DEFAULT_ESTIMATOR if estimators is None else estimators)
    kinds, panel = list(map(find_estimator, names)), built.result
    if isinstance(panel, str):
        name, labels = layout.get("outcome", "outcome"), layout.get("labels") or {}
        label = next((text for key, text in labels.items() if is_among(key, [name])), None)
        outcome = outcome_label(label_text(name), label, layout.get("log") or layout.get("logged"))
        return [Column(panel, outcome, estimator=kind.title) for kind in kinds]
    shared = keywords(panel)
    return [
        Column(
            panel,
            panel.outcome_label,
            estimator=kind.title,
            keywords=_keywords_for(kind, kinds, shared),
            notes=built.notes,
        )
        for kind in kinds
    ]


def _adjusting(keywords: Mapping[str, Any], outcome: Hashable, _: Panel) -> dict[str, Any]:
    """An outcome is no covariate in its own columns."""
    if "adjust" not in keywords:
        return dict(keywords)
    return {**keywords, "adjust": without(keywords["adjust"], outcome)}


@suggesting(_HINTS)
def analyze_each(
    frame: object,
    outcomes: Iterable[Hashable] | Hashable = None,
    estimators: Iterable[EstimatorName] | EstimatorName | None = None,
    *,
    unit: Hashable | None = None,
    time: Hashable | Sequence[Hashable] | None = None,
    treatment: Hashable | None = None,
    cohort: Hashable | None = None,
    treated_units: Iterable[Hashable] | Hashable | None = None,
    start: Hashable | None = None,
    covariates: Iterable[Hashable] | None = None,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    end: Hashable | None = None,
    anticipation: int = 0,
    window: Sequence[int] | None = None,
    balanced_window: bool = False,
    carryover: int = 0,
    absorb: str | Iterable[str] | None = None,
    unit_trends: bool = False,
    collapse: Collapse | None = None,
    never: Hashable | None = None,
    time_format: str | None = None,
    period_order: Sequence[Hashable] | None = None,
    decimal: DecimalMark | None = None,
    missing: Sequence[str] | str | None = None,
    balance: Balance | None = None,
    absent: float | None = None,
    log: ByOutcome = False,
    logged: ByOutcome | None = None,
    labels: Mapping[Hashable, str] | None = None,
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
) -> Comparison:
    """Analyse each outcome with each estimator, and put the analyses in one table.

    The keywords are those of ``Panel.from_frame`` and of ``analyze``, and each column is what those
    two would give. An outcome that is among ``covariates`` or ``adjust`` is left out of them in its
    own columns. ``by=`` gives subgroups no columns: for those, pass the effects of ``aggregate`` to
    ``compare``.

    A column that the data do not support, or whose outcome the table lacks, reads "failed" and
    shows the reason. Any other mistake in the call raises an error.

    With ``twfe``, the estimates and standard errors are those of fixest, clustered by unit.
    pyfixest 0.60 agrees in some runs only, since with two absorbed effects its small-sample factor
    depends on Python's hash seed.

    Parameters
    ----------
    frame : DataFrame or Panel
        The long table. Or a panel, to compare estimators on its outcome.
    outcomes : list of str
        Columns of the table; or a mapping from each to its label.
    estimators : list of str, optional
        As for ``analyze``. An option such as ``control`` goes to those that have it.
    log, logged : bool, list or mapping
        For every outcome, for those listed, or for each by its name.
    labels : mapping, optional
        As for a panel, with every outcome's label under its column's name.
    title : str, optional
        That of the table's report.
    n_jobs : int, optional
        Workers, which take a column each. They change no number.

    Raises
    ------
    PanelError
        If every column fails.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> table = bps.analyze_each(
    ...     bps.read_table(bps.datasets.path("castle")), ["l_homicide", "l_police"], "twfe",
    ...     unit="state", time="year", cohort="effyear", audits=False, effect_posterior=False,
    ... )
    >>> round(table["l_homicide"].fit.effect, 3)
    0.082
    """
    layout, keywords = split_keywords(locals())
    keywords["seed"] = checked_seed(seed)
    if isinstance(frame, Panel):
        if given := listing(layout if outcomes is None else ["outcomes", *layout]):
            raise ValueError(
                f"A Panel is already laid out, so analyze_each cannot apply: {given}. Give it the "
                "table."
            )
        columns = columns_of(Attempt(frame), {}, estimators, lambda _: keywords)
        return analyse_columns(columns, title, n_jobs)
    if isinstance(outcomes, Mapping):
        layout["labels"] = checked_labels(labels or {}) | checked_labels(outcomes)
        outcomes = list(outcomes)
    table, columns = as_pandas(frame), []
    for own in outcome_layouts(layout, outcomes):
        Layout(**own)  # keywords that contradict each other are refused, and fail no column
        built = attempt(partial(Panel.from_frame, table, **own))
        columns += columns_of(built, own, estimators, partial(_adjusting, keywords, own["outcome"]))
    return analyse_columns(columns, title, n_jobs)
