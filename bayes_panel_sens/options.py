"""Every option, declared once: its default, its types in a study file, and its flag.

The functions that take these records explain them. Nothing heavy is imported here, because the
command line reads this module before it knows what to do.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from .declaring import Options, declared, option
from .errors import PanelError, check_level, check_number, is_between

if TYPE_CHECKING:
    from numpy.random import Generator

Seed: TypeAlias = "int | Generator | None"

ENGINES = ("pymc", "direct")
LINKS = ("predictive", "mean", "quantile", "max")
BY_TIME = ("cohort", "event_time", "period", "cell")
#: Why a step that was switched off has no result.
NOT_ASKED = "Not asked for."
PLACEBOS = ("placebo", "scaled_placebo")
SE_METHODS = ("auto", *PLACEBOS, "jackknife", "bootstrap", "analytic", "iid", "none")
_SE_HELP = f"{', '.join(SE_METHODS)}; a number for your own estimator"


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
    time: Any = option(None, str, list, help="periods; or such as year,month", metavar="COLUMN")
    outcome: Hashable = _column("the outcome")
    treatment: Hashable | None = _column("1, true or yes in treated cells, or a dose")
    cohort: Hashable | None = _column("or each unit's first treated period")
    treated_units: Any = option(None, list, help="or the treated units, with --start")
    start: Any = option(None, str, object, help="the first treated period", metavar="PERIOD")
    covariates: Iterable[Hashable] | None = option(None, list, help="columns to benchmark against")
    weights: Hashable | None = _column("population weights")
    cluster: Hashable | None = _column("clusters above the unit")
    end: Any = option(None, str, object, help="the last period to analyse", metavar="PERIOD")
    anticipation: int = option(0, int, least=0, help="periods before adoption to leave out")
    window: Sequence[int] | None = option(
        None, list, help="the effect's first and last event time", metavar="0,2"
    )
    carryover: int = option(0, int, least=0, help="periods after treatment ends to leave out")
    absorb: str | Iterable[str] | None = option(
        None, list, str, help="further fixed effects", metavar="region^year"
    )
    unit_trends: bool = option(False, bool, help="a linear trend for each unit")
    collapse: str | None = option(
        None, str, choices=("mean",), help="average several rows in a cell, such as persons"
    )
    never: Any = option(None, str, float, help="the cohort that means never treated")
    time_format: str | None = option(None, str, help="such as %%d/%%m/%%Y", metavar="FORMAT")
    period_order: Sequence[Any] | None = option(None, list, help="every period, earliest first")
    decimal: str | None = option(None, str, choices=(".", ","), help="the decimal mark")
    missing: Sequence[str] | str | None = option(None, list, help="words for a missing value")
    balance: str | None = option(
        None, str, choices=("units", "periods"), help="drop those with missing outcomes"
    )
    absent: float | None = option(None, float, help="the outcome where there is no row, such as 0")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.outcome is None:
            raise TypeError("Name the outcome column with outcome=.")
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
        if self.absent is not None:
            check_number("absent", self.absent)
            if self.collapse is not None:
                raise PanelError(
                    "absent= does not go with collapse=, which weights a cell by its rows. Add up "
                    "each cell's rows first."
                )


@dataclass(frozen=True)
class Fitting(Options):
    """The estimators' options. Each takes the first five, and some of the rest."""

    adjust: str | Iterable[str] | None = option(
        None, list, str, help="covariates to adjust for, or all"
    )
    se: str = option("auto", str, float, help=_SE_HELP, metavar="METHOD")
    replications: int = option(200, int, help="placebo or bootstrap draws (200)")
    seed: Seed = option(0)
    n_jobs: int | None = option(None)
    control: str = option(
        "never", str, choices=("never", "not_yet"), help="group_time's comparison"
    )
    penalty: float | None = option(None, float, help="matrix_completion's; default cross-validated")
    intercept: bool = option(True, bool, help="synthetic_control matches levels")
    solver: str = option("fast", str, choices=("fast", "cvxpy"))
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


#: The fields of ``Fitting`` that every estimator takes.
COMMON = ("adjust", "se", "replications", "seed", "n_jobs")


@dataclass(frozen=True)
class Scale(Options):
    """The conventions of a Riesz scale: the arguments of ``robustness``."""

    representer: str = option("fitted", choices=("fitted", "refit"))
    residual: str | None = option(
        None, str, choices=("untreated", "regression", "unit", "serial"), help="for the scale"
    )
    level: float = option(0.95, float, help="the confidence level (0.95)")
    sample: str = option("panel", choices=("panel", "differenced"))
    population: str | None = option(
        None, str, choices=("weighted", "cells"), help="whose variance a partial R2 is a share of"
    )
    null: float = option(
        0.0, float, help="the value that a confounder must bring the effect to (0)"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level(self.level)
        check_number("null", self.null)


@dataclass(frozen=True)
class Splitting(Options):
    """Which parts of the effect an analysis shows, and which two it compares."""

    by: str | None = option(
        None, str, help="effects by a column's subgroups, or by unit, cohort, ...", metavar="COLUMN"
    )
    difference: Sequence[Any] | None = option(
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
class Benchmarking(Options):
    """The arguments of ``benchmark``."""

    covariates: str | Iterable[str] | None = option(None, list)
    groups: Mapping[str, Sequence[str]] | None = option(None, dict)
    profiles: Mapping[str, Any] | None = option(None, dict)
    factors: int | None = option(None, int, least=0)
    level: str = option(
        "cell", str, choices=("cell", "unit"), flag="--benchmark-level", help="default cell"
    )
    representer: str = option("fitted", choices=("fitted", "refit"))
    outcome_cells: str = option("all", str, choices=("all", "untreated", "auto"))
    population: str | None = option(None, choices=("weighted", "cells"))
    alpha_side: str = option("riesz", str, choices=("riesz", "paper"))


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


def _check_sampling(options: Any) -> None:
    if options.sample and options.engine == "direct":
        raise ValueError('sample= goes to pm.sample, so it needs engine="pymc".')


@dataclass(frozen=True)
class Calibrating(Options):
    """The arguments of ``route_b``."""

    family: Any = option("beta", str, help="beta, logit_normal or gaussian_copula", metavar="NAME")
    link: str = option("predictive", str, choices=LINKS, help="Route B's")
    kappa: float = option(2.5, float, help="Route B's odds multiplier (2.5), not the backtests'")
    dominance: str | None = option(
        None, str, help="why no hidden confounder is stronger", metavar="TEXT"
    )
    engine: str = option("pymc", str, choices=ENGINES, help="direct needs no compiler")
    seed: Seed = option(0)
    priors: Mapping[str, Any] | None = option(None, dict)
    p_eff: str | float = option("mean_score", str, float)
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
class Backtesting(Options):
    """The arguments of ``backtest``."""

    kappa: float = option(1.0, float, help="how much worse than the past it may be (1)")
    prior: Any = option(
        "normal(0, 1)", str, help="on the log of the backtests' inflation", metavar="PRIOR"
    )
    extrapolate: bool = option(True, bool)
    level: float = option(0.95)
    engine: str = option("pymc", str, choices=ENGINES)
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
class Inferring(Options):
    """The arguments of ``effect_posterior``."""

    kappa: Any = option(
        "log_normal(0, 0.5)", str, float, help="the effect posterior's: a number or a prior"
    )
    priors: Mapping[str, Any] | None = option(None, dict)
    level: float = option(0.95)
    engine: str = option("direct", str, choices=ENGINES)
    draws: int = option(4000, int, least=100)
    sample: Mapping[str, Any] | None = option(None)
    seed: Seed = option(0)
    target: str = option(
        "auto", str, choices=("auto", "fit"), help="fit keeps a regression's negative weights"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level(self.level)
        _check_sampling(self)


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
class Belief(Options):
    """Route A's one option."""

    prior: Any = option(None, str, list, help="Route A's, such as 'beta(1, 20)'", metavar="PRIOR")


@dataclass(frozen=True)
class Auditing(Options):
    """Which audits a study runs."""

    run: bool | str = option("auto", bool, str)
    exclude: Mapping[str, Sequence[Any]] | None = option(None, dict)

    def __post_init__(self) -> None:
        if self.run not in (True, False, "auto"):
            raise ValueError(f"audits={self.run!r} must be True, False or 'auto'.")


@dataclass(frozen=True)
class Naming(Options):
    """A study's estimator. The flag for its name is made from the catalogue."""

    name: str | None = option(None, str)
    donor_weights: str | None = option(
        None, str, help="or donor weights from elsewhere: units, then weights", metavar="FILE"
    )
    period_weights: str | None = option(
        None, str, help="and with them time weights: periods, then weights", metavar="FILE"
    )


#: The results that can be left out, and their options. Each name is a keyword of ``analyze`` and a
#: section of a study file, and makes the flags ``--no-NAME`` and ``--NAME-OPTION``.
OPTIONAL: dict[str, type[Options]] = {"effect_posterior": Inferring, "backtest": Backtesting}

#: Where to give the options that users may try on ``analyze``, and that it does not take.
ELSEWHERE = {
    key: f"Give it in {name}={{...}}."
    for name, record in {**OPTIONAL, "benchmarks": Benchmarking}.items()
    for key in declared(record)
    if key not in declared(Scale)
} | dict.fromkeys(declared(Layout), "Give it to Panel.from_frame.")

#: The records behind each section of a study file. The first is the file's top level.
SECTIONS: dict[str, tuple[type, ...]] = {
    "": (General,),
    "data": (Layout, Source),
    "estimator": (Naming, Fitting),
    "effects": (Splitting,),
    "scale": (Scale,),
    "benchmarks": (Benchmarking,),
    "route_a": (Belief,),
    "route_b": (Calibrating,),
    **{name: (record, Switch) for name, record in OPTIONAL.items()},
    "gates": (Thresholds,),
    "audits": (Auditing,),
}
