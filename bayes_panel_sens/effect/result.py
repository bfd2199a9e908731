"""``effect_posterior`` and its result: numbers, tables, sentences, and the way to PyMC."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._bayes import compat
from .._bayes.chains import sampling_notes
from .._bayes.distributions import Prior
from .._numerics.checks import Seed, checked_seed
from .._utils.display import Result, level_text, number, percent, span_text
from .._utils.garbage import rare_collections
from .._utils.parallel import announce
from ..errors import counted, listing, warn
from ..estimators.fit import Fit, check_fit
from ..inference.sizes import looks_logged
from ..notes import Note
from ..options import Distribution, Engine, PosteriorOptions, PosteriorTarget
from .model import (
    Mixture,
    ParameterGrid,
    SelectionModel,
    checked_kappa,
    checked_priors,
    is_default_kappa,
    kappa_text,
    posterior_mixture,
)
from .sampling import Draws, ModelWithPriors, mismatched_variables
from .statistics import SufficientStatistics, sufficient_statistics

if TYPE_CHECKING:
    import xarray as xr
    from pymc import Model
    from pytensor.tensor import TensorVariable

BLIND_SPOT = "The posterior cannot see a shock that starts with the treatment."
NEGATIVE_WEIGHTS = (
    "Some treated cells get negative weight, so if effects vary, the sign can mislead."
)
#: A percent divides by the counterfactual, so that must be positive but for this probability.
_NEGATIVE_COUNTERFACTUAL = 1e-3
#: The search for the breakdown gives up at this kappa, where ``V`` is lost in rounding error.
_LARGEST_KAPPA = 1e15
#: The exact draws against which a user's are checked. Their own error is then under 0.03.
_CHECK_DRAWS = 4000
#: The cached properties that a save holds: what a result reports, and what the rest follows from.
_REPORTED = ("median", "interval", "prob_positive", "breakdown", "by_event_time", "mixture")
_INTERMEDIATE = ("_grid", "_moments")
_SAVED = (*_REPORTED, *_INTERMEDIATE)


@dataclass(frozen=True, eq=False, repr=False)
class EffectPosterior(Result):
    """What the effect may be, allowing for selection on earlier outcomes and on later shocks.

    Attributes
    ----------
    estimate : float
        The fit's own.
    usual_interval : pair of float or None
        The fit's confidence interval at the same ``level``.
    kappa : distribution or float
        The selection multiplier: it scales the selection bias that the pre-treatment periods do
        not predict.
    priors : mapping
        Those of the latent selection bias's ``size`` and ``persistence``.
    level : float
    engine : str
        ``"direct"``, ``"pymc"``, or ``"user"`` after ``with_draws``.
    seed : int
    notes : tuple of Note
    """

    evidence: SufficientStatistics
    estimate: float
    usual_interval: tuple[float, float] | None
    outcome_name: str
    kappa: Prior | float
    priors: Mapping[str, Prior]
    level: float
    engine: Engine | Literal["user"]
    seed: int
    draw_count: int
    notes: tuple[Note, ...]
    #: A sampler's draws and statistics. The direct engine draws when it is asked to.
    sampled: Draws | None = None
    sample_stats: xr.Dataset | None = None
    #: Whether the fit is a difference of two effects.
    is_difference: bool = False

    # The model

    @cached_property
    def _selection(self) -> SelectionModel:
        return SelectionModel(self.evidence)

    @cached_property
    def _with_priors(self) -> ModelWithPriors:
        return ModelWithPriors(self._selection, self.estimate, self.priors, self.kappa, self.seed)

    @cached_property
    def _grid(self) -> ParameterGrid:
        """Values of size and persistence that stand for their posterior."""
        if self.engine == "direct" or self.sampled is None:
            return self._selection.grid(self.priors)
        size, persistence = self.sampled["size"].ravel(), self.sampled["persistence"].ravel()
        return ParameterGrid(size, persistence, np.full(len(size), 1 / len(size)), (0.0, 0.0))

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The effect's mean and unpredicted standard deviation, at each point of the grid."""
        return self._selection.moments(self._grid.size, self._grid.persistence, slice(1))

    def _mixture_at(self, kappa: Prior | float) -> Mixture:
        variance = self.evidence.covariance[0, 0]
        return posterior_mixture(*self._moments, variance, self._grid.weights, kappa)

    @cached_property
    def mixture(self) -> Mixture:
        """The effect's posterior, which is a mixture of normals."""
        return self._mixture_at(self.kappa)

    def reported(self) -> dict[str, Any]:
        """For a save, so that no later change to the model moves these numbers."""
        return {name.lstrip("_"): getattr(self, name) for name in _SAVED}

    def reporting(self, numbers: Mapping[str, Any]) -> EffectPosterior:
        """This result with those numbers, which it then does not compute."""
        result = replace(self)
        vars(result).update({name: numbers[name.lstrip("_")] for name in _SAVED})
        return result

    # Numbers

    @property
    def target(self) -> Literal["fit", "average"]:
        """``"fit"`` for the fit's own weights, or ``"average"`` for the mean treated cell."""
        return "average" if self.evidence.is_average else "fit"

    @cached_property
    def median(self) -> float:
        """The effect's posterior median."""
        return self.mixture.quantile(0.5)

    @cached_property
    def interval(self) -> tuple[float, float]:
        """The central credible interval."""
        return self.mixture.interval(self.level)

    @cached_property
    def prob_positive(self) -> float:
        """Pr(effect > 0)."""
        return self.mixture.above(0.0)

    def prob_between(self, low: float, high: float) -> float:
        """Pr(low < effect < high), as for a region of practical equivalence."""
        try:
            is_ordered = bool(float(low) <= float(high))
        except (TypeError, ValueError):
            is_ordered = False
        if not is_ordered:
            raise ValueError(f"low={low!r} and high={high!r} must be numbers, the smaller first.")
        if float(low) > self.median:
            return self.mixture.above(float(low)) - self.mixture.above(float(high))
        return self.mixture.below(float(high)) - self.mixture.below(float(low))

    @cached_property
    def breakdown(self) -> float:
        """The selection multiplier at which the interval reaches zero; 0 if it always does."""
        from scipy.optimize import brentq

        def margin(kappa: float) -> float:  # positive while the interval excludes zero
            mixture = self._mixture_at(float(kappa))
            return (1 - self.level) / 2 - min(mixture.below(0.0), mixture.above(0.0))

        if margin(0.0) <= 0:
            return 0.0
        high = 1.0
        while margin(high) > 0:
            if (high := 4 * high) > _LARGEST_KAPPA:
                return np.inf
        return float(brentq(margin, 0.0, high, xtol=1e-10))

    @cached_property
    def by_event_time(self) -> pd.DataFrame | None:
        """The mean effect at each event time, with its pointwise interval and its treated units.

        None for a difference, if the treatment is a dose or switches off, or if the panel is too
        large.
        """
        if not len(times := self.evidence.times):
            return None
        grid, variances = self._grid, self.evidence.covariance.diagonal()
        means, sds = self._selection.moments(grid.size, grid.persistence, slice(None))
        rows = []
        for at, time in enumerate(times.tolist(), 1):
            moments = means[:, [at]], sds[:, [at]]
            mixture = posterior_mixture(*moments, variances[at], grid.weights, self.kappa)
            low, high = mixture.interval(self.level)
            rows.append([time, mixture.quantile(0.5), low, high, mixture.above(0.0)])
        table = pd.DataFrame(rows, columns=["event_time", "median", "low", "high", "prob_positive"])
        return table if self.evidence.units is None else table.assign(units=self.evidence.units)

    @property
    def surprises(self) -> pd.DataFrame:
        """Each cohort's mean innovation in each pre-treatment period, as a ``z`` score."""
        return self.evidence.innovations[["cohort", "period", "event_time", "z"]].copy()

    def summary(self) -> pd.DataFrame:
        """The effect; its total, and its percent of the counterfactual, where they mean something.

        A total needs a plain mean of treated cells. A percent needs a mean of them, an outcome that
        is never negative, and a counterfactual that is surely positive. An outcome whose name marks
        it as a logarithm gets neither.
        """
        values, statistics = np.array([self.median, *self.interval]), self.evidence
        rows = {"effect": [*values, ""]}
        is_plain = not looks_logged(self.outcome_name)
        if is_plain and statistics.cells is not None:
            note = f"over {counted(statistics.cells, 'cell')}"
            rows["total"] = [*statistics.cells * values, note]
        mean = statistics.treated_mean
        if is_plain and mean is not None and self.mixture.above(mean) < _NEGATIVE_COUNTERFACTUAL:
            note = "of the counterfactual; void for a logged outcome"
            if values.max() < mean:
                rows["percent"] = [*100 * values / (mean - values), note]
        columns = ["median", "low", "high", "note"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="quantity"), columns)

    # PyMC and ArviZ

    @cached_property
    def model(self) -> Model:
        """The PyMC model. Sample it as you like, and hand the draws to ``with_draws``."""
        from .pymc import effect_model

        return effect_model(self._with_priors)

    def add_to_model(self, name: str, model: Model | None = None) -> TensorVariable:
        """Place the model inside your own, or the open one, and return its effect.

        The variables are called ``name::effect`` and so on. Results that are added to one model
        are independent there, so do not pool two that were fitted to the same data.
        """
        from .pymc import add_to_model

        if not isinstance(name, str) or not name.isidentifier():
            raise ValueError(f"name={name!r} must be one word, such as 'policy'.")
        return add_to_model(self._with_priors, name, model)

    @cached_property
    def draw_arrays(self) -> Draws:
        return self.sampled or self._with_priors.draws_from_grid(self._grid, self.draw_count)

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's own container, with every standard group."""
        groups = self._with_priors.groups(self.draw_arrays)
        if self.sample_stats is not None:
            groups["sample_stats"] = self.sample_stats
        settings = {name: getattr(self, name) for name in ("estimate", "level", "engine", "seed")}
        return compat.native(groups, settings | self._choices())

    def with_model(
        self,
        priors: Mapping[str, Distribution] | None = None,
        kappa: float | Distribution | None = None,
    ) -> EffectPosterior:
        """The same data under other priors or another kappa, by the direct engine."""
        changed = replace(
            self,
            priors=checked_priors(priors, self.priors),
            kappa=self.kappa if kappa is None else checked_kappa(kappa),
            engine="direct",
            notes=self.evidence.notes,
            sampled=None,
            sample_stats=None,
        )
        # Cached properties that the change leaves as they are need not be computed again.
        same = ["_selection"]
        if not priors and self.engine == "direct":
            same += [*_INTERMEDIATE, "breakdown"]
            if changed.kappa == self.kappa:
                same += [name for name in _REPORTED if name in vars(self)]
        vars(changed).update({name: getattr(self, name) for name in same})
        return changed

    def with_draws(self, idata: Any) -> EffectPosterior:
        """This result with your own draws of ``model``. Those of another model are refused."""
        result = self._with_draws(idata, "user")
        exact = replace(self.with_model(), draw_count=_CHECK_DRAWS).draw_arrays
        if mismatched := mismatched_variables(result.draw_arrays, exact):
            raise ValueError(
                f"These draws of {listing(mismatched)} do not follow this result's posterior. "
                "Sample its .model unchanged, and for long enough; with_model changes the priors, "
                "or the selection multiplier kappa."
            )
        warn(result.notes[len(self.evidence.notes) :])
        return result

    def _with_draws(self, idata: Any, engine: Literal["pymc", "user"]) -> EffectPosterior:
        draws, diagnostics, sample_stats = self._with_priors.draws_from_sampler(idata)
        notes = (*self.evidence.notes, *sampling_notes(diagnostics))
        return replace(self, engine=engine, notes=notes, sampled=draws, sample_stats=sample_stats)

    def describe(self) -> str:
        """The result in plain sentences."""
        noun = "difference" if self.is_difference else "effect"
        estimate = "estimate"
        if self.evidence.is_average:
            noun, estimate = "average effect", "regression's estimate"
        result = (
            f"If {assumption(self)}, the posterior median is {number(self.median)} "
            f"({level_text(self.level)} interval {span_text(self.interval)}), "
            f"and the {noun} is {sign_text(self)}."
        )
        if self.evidence.negative_weight:
            result += f" {NEGATIVE_WEIGHTS}"

        reach = f"reaches zero at a selection multiplier of {number(self.breakdown, 2)}"
        if self.breakdown == 0:
            reach = "includes zero even at a selection multiplier of 0"
        table = self.evidence.innovations
        seen = counted(table["period"].nunique() + 1, "period")
        if (cohorts := table["number"].nunique()) > 1:
            seen = f"{cohorts} cohorts' periods"
        subject = "difference in the effect" if self.is_difference else "effect"
        model = (
            f"The {estimate} of the {subject} on {self.outcome_name} is {number(self.estimate)}. "
            f"The posterior learns from {seen} before adoption. Selection that they do not predict "
            "is taken to be like theirs, times the selection multiplier kappa "
            f"({kappa_text(self.kappa)}). The interval {reach}."
        )
        return "\n".join([result, f"{model} {BLIND_SPOT}", *self.notes])

    def _choices(self) -> dict[str, str | float]:
        kappa = self.kappa.label if isinstance(self.kappa, Prior) else self.kappa
        labels = {f"{name}_prior": prior.label for name, prior in self.priors.items()}
        return {"kappa": kappa, **labels}

    def to_frame(self) -> pd.DataFrame:
        """One row with the settings, the median, the interval and the probability."""
        numbers = {
            "median": self.median,
            "low": self.interval[0],
            "high": self.interval[1],
            "prob_positive": self.prob_positive,
            "breakdown": self.breakdown,
        }
        return pd.DataFrame([self._choices() | numbers])

    def _shown(self) -> pd.DataFrame:
        return self.summary()


def sign_text(post: EffectPosterior) -> str:
    """Such as ``below zero with probability 93.1%``."""
    side, share = "above" if post.median > 0 else "below", post.prob_positive
    # Kept under one, so that a probability that rounds to it prints as "over 99.9%".
    return f"{side} zero with probability {percent(min(max(share, 1 - share), 1 - 1e-9))}"


def assumption(post: EffectPosterior) -> str:
    """What the posterior assumes, as a clause that follows "if"."""
    if post.kappa == 0:
        return "the pre-treatment periods predict all selection"
    text = "selection after adoption resembles that before it"
    if is_default_kappa(post.kappa):
        return text
    return f"{text}, with a selection multiplier (kappa) of {kappa_text(post.kappa)}"


def effect_posterior(
    fit: Fit,
    *,
    kappa: float | Distribution = "log_normal(0, 0.5)",
    priors: Mapping[str, Distribution] | None = None,
    level: float = 0.95,
    engine: Engine = "direct",
    draws: int = 4000,
    sample: Mapping[str, Any] | None = None,
    seed: Seed = 0,
    target: PosteriorTarget = "auto",
) -> EffectPosterior:
    """A posterior for a fit's effect, which learns from every period before adoption.

    It corrects for selection on earlier changes, such as a trend or a dip, and allows for a latent
    selection bias in later ones. Each unit has its own noise. Any fit will do. This goes beyond the
    paper. The docstring of ``bayes_panel_sens/effect/__init__.py`` gives its equations.

    Parameters
    ----------
    kappa : float or distribution
        The selection multiplier: it scales the selection bias that the pre-treatment periods do
        not predict. At 0 they predict all of it.
    priors : mapping, optional
        For the latent selection bias's ``size`` (by default ``"log_normal(-0.5, 1.25)"``) and
        ``persistence`` (``"uniform(0, 0.95)"``): text, or SciPy, PreliZ or PyMC ``.dist()``
        distributions.
    level : float
    engine : {"direct", "pymc"}
        Quadrature, or NUTS on the same model.
    draws, sample
        As for ``route_b``.
    seed : int or Generator
        For the draws. The direct engine's numbers use none.
    target : {"auto", "fit"}
        By default the posterior is for the fit's own weighted sum of effects, unless that is a
        regression on a binary treatment whose negative weights on treated cells add up to -0.05 or
        beyond. Then it is for the average effect over the treated cells that have a comparison.
        ``"fit"`` keeps the fit's weights even so.

    Raises
    ------
    PanelError
        If the pre-treatment periods are too few or show no variation, or the effect spans over
        1,250 periods.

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
    kappa, priors = checked_kappa(options.kappa), checked_priors(options.priors)
    seed, statistics = checked_seed(options.seed), sufficient_statistics(fit, options.target)
    result = EffectPosterior(
        evidence=statistics,
        estimate=fit.effect,
        usual_interval=fit.interval(options.level),
        outcome_name=fit.panel.outcome_name,
        kappa=kappa,
        priors=priors,
        level=options.level,
        engine="direct",
        seed=seed,
        draw_count=options.draws,
        notes=statistics.notes,
        is_difference=fit.target.between is not None,
    )
    if options.engine == "pymc":
        announce("The effect's posterior: compiling and sampling the PyMC model.")
        with rare_collections():
            from .._bayes.pymc import sample as run_sampler

            idata = run_sampler(result.model, options.draws, seed, options.sample or {})
        result = result._with_draws(idata, "pymc")
    warn(result.notes)
    return result
