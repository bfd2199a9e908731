"""Every option, declared once: its choices, its default, its types in a study file, and its flag.

The public functions spell their keywords out and explain them, and a test holds their defaults to
these. Nothing heavy is imported here, because the command line reads this module before it knows
what to do.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, get_args

from .errors import PanelError, check_choice, check_count, check_level, check_number, is_between

if TYPE_CHECKING:
    from ._numerics.checks import Seed

Collapse = Literal["mean"]
DecimalMark = Literal[".", ","]
Balance = Literal["units", "periods"]
#: Each is a module of ``estimators/``. Tables show them in this order.
EstimatorName = Literal[
    "sdid", "synthetic_control", "matrix_completion", "imputation", "group_time", "twfe"
]
SeMethod = Literal[
    "auto", "placebo", "scaled_placebo", "jackknife", "bootstrap", "analytic", "iid", "none"
]
Control = Literal["never", "not_yet"]
SimplexSolver = Literal["fast", "cvxpy"]
Representer = Literal["fitted", "refit"]
Residual = Literal["untreated", "regression", "unit", "serial"]
ScaleSample = Literal["panel", "differenced"]
Population = Literal["weighted", "cells"]
BenchmarkLevel = Literal["cell", "unit"]
OutcomeCells = Literal["all", "untreated", "auto"]
AlphaSide = Literal["riesz", "paper"]
FamilyName = Literal["beta", "logit_normal", "gaussian_copula"]
Link = Literal["predictive", "mean", "quantile", "max"]
CountRule = Literal["mean_score", "spectral"]
Engine = Literal["pymc", "direct"]
PosteriorTarget = Literal["auto", "fit"]
Quantity = Literal["percent", "total"]
#: A confounder's: 1 makes the estimate too high, and -1 too low.
Direction = Literal["either", "against", 1, -1]
AuditChoice = Literal["auto", True, False]
#: A benchmark's path over time: by name, or one number for each period.
Profile: TypeAlias = Literal["post", "trend"] | Iterable[float]
#: Text such as ``"beta(1, 20)"``, or a SciPy, PreliZ or PyMC distribution. They share no class.
Distribution: TypeAlias = object

ESTIMATORS: tuple[EstimatorName, ...] = get_args(EstimatorName)
DEFAULT_ESTIMATOR: EstimatorName = "sdid"
SE_METHODS: tuple[SeMethod, ...] = get_args(SeMethod)
PLACEBOS = ("placebo", "scaled_placebo")
LINKS: tuple[Link, ...] = get_args(Link)
BY_TIME = ("cohort", "event_time", "period", "cell")
#: Why a step that was switched off has no result.
NOT_ASKED = "Not asked for."
_SE_HELP = f"{', '.join(SE_METHODS)}; a number for your own estimator"


@dataclass(frozen=True)
class Option:
    """What the study file and the command line need to know of a record's field.

    ``types`` are those that a study file may give, and the first is how a flag is read. With
    none, the option is Python's alone. Without ``help`` it has no flag. ``flag`` replaces the
    one made from its name. With ``least`` it is a whole number, no smaller than that.
    """

    types: tuple[type, ...] = ()
    help: str = ""
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    flag: str | None = None
    least: int | None = None


def option(default: object, *types: type, choices: object = None, **details: Any) -> Any:
    """A field of an options record. ``choices`` is a ``Literal``; the rest are ``Option``'s."""
    declaration = Option(types, choices=get_args(choices), **details)
    return field(default=default, metadata={Option: declaration})


def declared(record: Any) -> dict[str, Option]:
    return {each.name: each.metadata[Option] for each in fields(record)}


@dataclass(frozen=True)
class Options:
    """A record of options. A value outside its option's ``choices`` or ``least`` is refused."""

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """The record of a public function's arguments: call it with ``locals()``, first thing."""
        return cls(**{name: arguments[name] for name in declared(cls) if name in arguments})

    @classmethod
    def given(cls, arguments: Mapping[str, Any], but: Collection[str] = ()) -> dict[str, Any]:
        """For a function that passes these options on: those that its caller set."""
        names = (name for name in declared(cls) if name not in but)
        return {name: arguments[name] for name in names if arguments.get(name) is not None}

    def __post_init__(self) -> None:
        for each in fields(self):
            value, option = getattr(self, each.name), each.metadata[Option]
            if option.choices and value is not each.default:
                check_choice(each.name, value, option.choices)
            if option.least is not None and value is not each.default:
                check_count(each.name, value, option.least)


def _column(help: str) -> Any:
    return option(None, str, help=help, metavar="COLUMN")


@dataclass(frozen=True)
class Source(Options):
    """Where a study's table comes from. From ``sheet`` on, these go to ``read_table``."""

    dataset: str | None = option(None, str)
    file: str | None = option(None, str)
    wide: bool = option(False, bool, help="one column for each period; with --time, for each unit")
    sheet: str | int | None = option(
        None, str, int, help="worksheet, member or R object", metavar="NAME"
    )
    delimiter: str | None = option(None, str, help="one character, or tab", metavar="CHAR")
    encoding: str | None = option(None, str, help="such as cp1250", metavar="NAME")
    header: int | None = option(None, int, help="the row of column names, from 1", metavar="ROW")


@dataclass(frozen=True)
class Layout(Options):
    """How a table becomes a panel: the arguments of ``Panel.from_frame``."""

    unit: Hashable | None = _column("unit ids")
    time: Hashable | Sequence[Hashable] | None = option(
        None, str, list, help="periods; or such as year,month", metavar="COLUMN"
    )
    outcome: Hashable = option(None, str, list, help="the outcome, or several", metavar="COLUMN")
    treatment: Hashable | None = _column("1, true or yes in treated cells, or a dose")
    cohort: Hashable | None = _column("or each unit's first treated period")
    treated_units: Iterable[Hashable] | Hashable | None = option(
        None, list, help="or the treated units, with --start"
    )
    start: Hashable | None = option(
        None, str, object, help="the first treated period", metavar="PERIOD"
    )
    covariates: Iterable[Hashable] | None = option(None, list, help="columns to benchmark against")
    weights: Hashable | None = _column("population weights")
    cluster: Hashable | None = _column("clusters above the unit")
    end: Hashable | None = option(
        None, str, object, help="the last period to analyse", metavar="PERIOD"
    )
    anticipation: int = option(0, int, least=0, help="periods before adoption to leave out")
    window: Sequence[int] | None = option(
        None, list, help="the effect's first and last event time", metavar="0,2"
    )
    balanced_window: bool = option(False, bool, help="keep the cohorts seen throughout --window")
    carryover: int = option(0, int, least=0, help="periods after treatment ends to leave out")
    absorb: str | Iterable[str] | None = option(
        None, list, str, help="further fixed effects", metavar="region^year"
    )
    unit_trends: bool = option(False, bool, help="a linear trend for each unit")
    collapse: Collapse | None = option(
        None, str, choices=Collapse, help="average several rows in a cell, such as persons"
    )
    never: Hashable | None = option(None, str, float, help="the cohort that means never treated")
    time_format: str | None = option(None, str, help="such as %%d/%%m/%%Y", metavar="FORMAT")
    period_order: Sequence[Hashable] | None = option(
        None, list, help="every period, earliest first"
    )
    decimal: DecimalMark | None = option(None, str, choices=DecimalMark, help="the decimal mark")
    missing: Sequence[str] | str | None = option(None, list, help="words for a missing value")
    balance: Balance | None = option(
        None, str, choices=Balance, help="drop those with missing outcomes"
    )
    absent: float | None = option(None, float, help="the outcome where there is no row, such as 0")
    log: bool = option(False, bool, list, help="analyse the outcome's natural logarithm")
    logged: bool | None = option(None, bool, list, help="whether the outcome is one already")
    labels: Mapping[Hashable, str] | None = option(
        None, dict, help="words for a column or a role; repeat it", flag="--label"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.outcome is None:
            raise TypeError("Name the outcome column with outcome=.")
        if not isinstance(self.outcome, Hashable):
            raise PanelError(
                "A panel has one outcome, so outcome= takes one column's name. For a table of "
                "several, use analyze_each(frame, outcomes=[...]) with the same keywords."
            )
        ways = [self.treatment, self.cohort, self.treated_units]
        if sum(way is not None for way in ways) != 1:
            raise PanelError(
                "Give the treatment in exactly one way: treatment= (a 0/1 column), cohort= (a "
                "column of first treated periods), or treated_units= with start=."
            )
        if self.treated_units is not None and self.start is None:
            raise PanelError("treated_units= needs start= (--start), the first treated period.")
        if self.cohort is not None and self.start is not None:
            raise PanelError("cohort= already gives each unit's start. Leave start= out.")
        if self.cohort is None and self.never is not None:
            raise PanelError("never= describes a cohort column. Use it with cohort=.")
        for name in ("log", "logged", "balanced_window"):
            if (value := getattr(self, name)) not in (True, False, None):
                raise PanelError(f"{name}={value!r} must be True or False.")
            object.__setattr__(self, name, None if value is None else bool(value))
        if self.balanced_window and self.window is None:
            raise PanelError(
                "balanced_window= keeps the cohorts that are seen at every event time of a window. "
                "Give one, such as window=(-3, 4) (--window=-3,4)."
            )
        if self.log and self.logged:
            raise PanelError(
                "log=True takes the outcome's logarithm, and logged=True says that it is one "
                "already. Give one of the two."
            )
        if self.absent is not None:
            check_number("absent", self.absent)
            if self.collapse is not None:
                raise PanelError(
                    "absent= does not go with collapse=, which weights a cell by its rows. Add up "
                    "each cell's rows first."
                )


@dataclass(frozen=True)
class EstimatorOptions(Options):
    """The estimators' options. Each takes the first five, and some of the rest."""

    adjust: str | Iterable[str] | None = option(
        None, list, str, help="covariates to adjust for, or all"
    )
    se: SeMethod = option("auto", str, float, help=_SE_HELP, metavar="METHOD")
    replications: int = option(200, int, help="placebo or bootstrap draws (200)")
    seed: Seed = option(0)
    n_jobs: int | None = option(None)
    control: Control = option("never", str, choices=Control, help="group_time's comparison")
    penalty: float | None = option(None, float, help="matrix_completion's; default cross-validated")
    intercept: bool = option(True, bool, help="synthetic_control matches levels")
    solver: SimplexSolver = option("fast", str, choices=SimplexSolver)
    folds: int | None = option(None, int, least=2, help="cross-fit the first stage")
    trim: float | None = option(None, float, help="group_time drops propensity scores above this")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalty is not None and not is_between(self.penalty, 0):
            raise ValueError(
                f"penalty={self.penalty!r} must be a positive number, or None to tune it."
            )
        if self.trim is not None and not is_between(self.trim, 0.5, 1, closed=True):
            raise ValueError(f"trim={self.trim!r} must be a propensity score from 0.5 to below 1.")


@dataclass(frozen=True)
class ScaleOptions(Options):
    """The conventions of a Riesz scale: the arguments of ``robustness``."""

    representer: Representer = option("fitted", choices=Representer)
    residual: Residual | None = option(None, str, choices=Residual, help="for the scale")
    level: float = option(0.95, float, help="the confidence level (0.95)")
    sample: ScaleSample = option("panel", choices=ScaleSample)
    population: Population | None = option(
        None, str, choices=Population, help="whose variance a partial R2 is a share of"
    )
    null: float = option(
        0.0, float, help="the value that a confounder must bring the effect to (0)"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level(self.level)
        check_number("null", self.null)


@dataclass(frozen=True)
class SplitOptions(Options):
    """Which parts of the effect an analysis shows, and which two it compares."""

    by: str | None = option(
        None, str, help="effects by a column's subgroups, or by unit, cohort, ...", metavar="COLUMN"
    )
    difference: Sequence[Hashable] | None = option(
        None, list, help="with --by, analyse the effect in A less that in B"
    )

    def __post_init__(self) -> None:
        if self.difference is None:
            return
        if self.by is None:
            raise ValueError("difference= names two of the effects that by= (--by) gives. Add by=.")
        if not isinstance(self.difference, list | tuple) or len(self.difference) != 2:
            raise ValueError(f"difference={self.difference!r} must be two labels, such as [1, 0].")


@dataclass(frozen=True)
class BenchmarkOptions(Options):
    """The arguments of ``benchmark``."""

    covariates: str | Iterable[str] | None = option(None, list)
    groups: Mapping[str, Sequence[str]] | None = option(None, dict)
    profiles: Mapping[str, Profile] | None = option(None, dict)
    factors: int | None = option(None, int, least=0)
    level: BenchmarkLevel = option(
        "cell", str, choices=BenchmarkLevel, flag="--benchmark-level", help="default cell"
    )
    representer: Representer = option("fitted", choices=Representer)
    outcome_cells: OutcomeCells = option("all", str, choices=OutcomeCells)
    population: Population | None = option(None, choices=Population)
    alpha_side: AlphaSide = option("riesz", str, choices=AlphaSide)


@dataclass(frozen=True)
class Thresholds:
    """The gates' thresholds. Reports print the ones in use.

    Attributes
    ----------
    count : float
        Least effective number of benchmarks, and of those that beat chance.
    alpha_max, alpha_ratio : float
        Least largest ``r2_alpha``, and least median ``r2_alpha`` over median ``r2_outcome``.
    m1 : float
        Least posterior-predictive p-value on each side.
    families : float
        Greatest ratio between the families' median RV_U.
    r_hat, ess, divergences, pareto_k : float
        Limits on the computation.
    """

    count: float = option(15, float)
    alpha_max: float = option(0.005, float)
    alpha_ratio: float = option(0.10, float)
    m1: float = option(0.10, float)
    families: float = option(1.5, float)
    r_hat: float = option(1.01, float)
    ess: float = option(400, float)
    divergences: float = option(0, float)
    pareto_k: float = option(0.7, float)

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not is_between(value, 0, closed=True):
                raise ValueError(f"The threshold {name}={value!r} must be a number, zero or more.")
            object.__setattr__(self, name, float(value))


def _check_sampling(options: RouteBOptions | BacktestOptions | PosteriorOptions) -> None:
    if options.sample and options.engine == "direct":
        raise ValueError('sample= goes to pm.sample, so it needs engine="pymc".')


@dataclass(frozen=True)
class RouteBOptions(Options):
    """The arguments of ``route_b``."""

    family: Any = option("beta", str, help="beta, logit_normal or gaussian_copula", metavar="NAME")
    link: Link = option("predictive", str, choices=Link, help="Route B's")
    kappa: float = option(2.5, float, help="Route B's odds multiplier (2.5), not the backtests'")
    dominance: str | None = option(
        None, str, help="why no hidden confounder is stronger", metavar="TEXT"
    )
    engine: Engine = option("pymc", str, choices=Engine, help="direct needs no compiler")
    seed: Seed = option(0)
    priors: Mapping[str, Distribution] | None = option(None, dict)
    p_eff: CountRule | float = option("mean_score", str, float)
    m1_waiver: str | None = option(
        None, str, help="why a failed M1 check should not demote", metavar="TEXT"
    )
    thresholds: Thresholds | Mapping[str, float] | None = option(None)
    draws: int = option(4000, int, least=100)
    sample: Mapping[str, Any] | None = option(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_sampling(self)
        for name in ("dominance", "m1_waiver"):
            text = getattr(self, name)
            if text is not None and not isinstance(text, str):
                raise ValueError(f"{name}= must be your argument in words, not {text!r}.")
            object.__setattr__(self, name, (text or "").strip() or None)


@dataclass(frozen=True)
class BacktestOptions(Options):
    """The arguments of ``backtest``."""

    kappa: float = option(1.0, float, help="the backtests' multiplier on their errors (1)")
    prior: Distribution = option(
        "normal(0, 1)", str, help="on the log of the backtests' inflation", metavar="PRIOR"
    )
    extrapolate: bool = option(True, bool)
    level: float = option(0.95)
    engine: Engine = option("pymc", str, choices=Engine)
    draws: int = option(4000, int, least=100)
    sample: Mapping[str, Any] | None = option(None)
    seed: Seed = option(0)
    n_jobs: int | None = option(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level(self.level)
        _check_sampling(self)
        if not is_between(self.kappa, 0):
            raise ValueError(f"kappa={self.kappa!r} must be a positive number.")


@dataclass(frozen=True)
class PosteriorOptions(Options):
    """The arguments of ``effect_posterior``."""

    kappa: float | Distribution = option(
        "log_normal(0, 0.5)", str, float, help="the effect posterior's: a number or a prior"
    )
    priors: Mapping[str, Distribution] | None = option(None, dict)
    level: float = option(0.95)
    engine: Engine = option("direct", str, choices=Engine)
    draws: int = option(4000, int, least=100)
    sample: Mapping[str, Any] | None = option(None)
    seed: Seed = option(0)
    target: PosteriorTarget = option(
        "auto", str, choices=PosteriorTarget, help="fit keeps a regression's negative weights"
    )
    null: float = option(0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level(self.level)
        check_number("null", self.null)
        _check_sampling(self)


@dataclass(frozen=True)
class ConfounderOptions(Options):
    """One hidden confounder of a study. It is the pooled one unless a key names another."""

    like: str | None = option(None, str, help="one as strong as this covariate", metavar="COLUMN")
    r2_outcome: float | Distribution = option(
        None, str, float, help="or its partial R2 with the outcome", metavar="PRIOR"
    )
    r2_alpha: float | Distribution = option(
        None, str, float, help="and with the estimator's weights", metavar="PRIOR"
    )
    shock: float | Distribution = option(
        None, str, float, help="or what else it added to each treated cell", metavar="PRIOR"
    )
    times: float | None = option(None, float, help="the multiple of a covariate (2.5; like: 1)")
    direction: Direction | None = option(None, str, int, help="either, against, 1 or -1")


@dataclass(frozen=True)
class LiftOptions(Options):
    """What an analysis's percent and total are held against."""

    threshold: float | None = option(None, float, help="the chance of a lift above so many percent")
    cost: float | None = option(
        None, float, help="and of a total above this, in the outcome's units"
    )

    def __post_init__(self) -> None:
        if self.threshold is not None and not is_between(self.threshold, -100, closed=True):
            raise ValueError(f"threshold={self.threshold!r} must be a percent, such as 5 for 5%.")
        if self.cost is not None:
            check_number("cost", self.cost)

    @property
    def limits(self) -> dict[Quantity, float]:
        given: dict[Quantity, float | None] = {"percent": self.threshold, "total": self.cost}
        return {quantity: float(each) for quantity, each in given.items() if each is not None}


@dataclass(frozen=True)
class LiftSwitch(Options):
    """Whether a study has them. By default a logged outcome does."""

    run: bool | None = option(None, bool, help="give the effect in percent and as a total")


@dataclass(frozen=True)
class Switch(Options):
    """Whether a study has one of the ``OPTIONAL`` results."""

    run: bool = option(True, bool, help="leave this result out")


@dataclass(frozen=True)
class General(Options):
    """The top of a study file."""

    title: str | None = option(None, str)
    seed: Seed = option(0, int, help="default 0")


@dataclass(frozen=True)
class RouteAOptions(Options):
    """Route A's one option."""

    prior: Distribution = option(
        None, str, list, help="Route A's, such as 'beta(1, 20)'", metavar="PRIOR"
    )


def _audit_choice(name: str, choice: AuditChoice) -> AuditChoice:
    """With Python's own True or False for a value that equals one, such as NumPy's."""
    if choice not in (True, False, "auto"):
        raise ValueError(f"{name}={choice!r} must be True, False or 'auto'.")
    return choice if choice == "auto" else bool(choice)


@dataclass(frozen=True)
class AuditOptions(Options):
    """Which audits a study runs."""

    run: AuditChoice = option("auto", bool, str)
    exclude: Mapping[str, Sequence[Hashable]] | None = option(None, dict)
    event_study: AuditChoice | None = option(None, bool, str)

    def __post_init__(self) -> None:
        study = self.run if self.event_study is None else self.event_study
        object.__setattr__(self, "run", _audit_choice("audits", self.run))
        object.__setattr__(self, "event_study", _audit_choice("event_study", study))


@dataclass(frozen=True)
class EstimatorChoice(Options):
    """A study's estimator. The flag for its name is made from the catalogue."""

    name: str | None = option(None, str, list)
    donor_weights: str | None = option(
        None, str, help="or donor weights from elsewhere: units, then weights", metavar="FILE"
    )
    period_weights: str | None = option(
        None, str, help="and with them time weights: periods, then weights", metavar="FILE"
    )


#: The results that can be left out, and their options. Each name is a keyword of ``analyze`` and a
#: section of a study file, and makes the flags ``--no-NAME`` and ``--NAME-OPTION``.
OPTIONAL: dict[str, type[Options]] = {
    "effect_posterior": PosteriorOptions,
    "backtest": BacktestOptions,
}

#: Where to give the options that users may try on ``analyze``, and that it does not take.
ELSEWHERE = {
    key: f"Give it in {name}={{...}}."
    for name, record in {**OPTIONAL, "benchmarks": BenchmarkOptions, "lift": LiftOptions}.items()
    for key in declared(record)
    if key not in declared(ScaleOptions)
} | dict.fromkeys(declared(Layout), "Give it to Panel.from_frame.")

#: The records behind each section of a study file. The first is the file's top level.
SECTIONS: dict[str, tuple[type, ...]] = {
    "": (General,),
    "data": (Layout, Source),
    "estimator": (EstimatorChoice, EstimatorOptions),
    "effects": (SplitOptions,),
    "scale": (ScaleOptions,),
    "benchmarks": (BenchmarkOptions,),
    "route_a": (RouteAOptions,),
    "route_b": (RouteBOptions,),
    **{name: (record, Switch) for name, record in OPTIONAL.items()},
    "confounder": (ConfounderOptions, Switch),
    "lift": (LiftSwitch, LiftOptions),
    "gates": (Thresholds,),
    "audits": (AuditOptions,),
}
