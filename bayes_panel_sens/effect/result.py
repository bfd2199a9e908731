"""A posterior for the effect itself, from the surprises before adoption."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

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
from ..options import Distribution, Engine, PosteriorOptions, PosteriorTarget
from .model import (
    Mixture,
    ParameterGrid,
    SelectionModel,
    checked_kappa,
    checked_priors,
    is_default_kappa,
    kappa_text,
)
from .sampling import Draws, Selection, unlike_variables
from .statistics import SufficientStatistics, sufficient_statistics

BLIND_SPOT = "The posterior cannot see a shock that starts with the treatment."
NEGATIVE_WEIGHTS = (
    "Some treated cells get negative weight, so if effects vary, the sign can mislead."
)
_KAPPA_NODES = 11
#: What a result reports, and what its other numbers follow from.
_REPORTED = ("median", "interval", "prob_positive", "breakdown", "by_event_time", "mixture")
_BEHIND = ("_grid", "_moments")


@dataclass(frozen=True, eq=False, repr=False)
class EffectPosterior(Result):
    """What the effect may be, allowing for selection on the past and on what is not yet seen.

    Attributes
    ----------
    estimate : float
        The fit's own.
    usual_interval : pair of float or None
        The fit's confidence interval at the same ``level``.
    kappa : distribution or float
        Multiplies the selection that the past does not predict.
    priors : mapping
        Those of the shift's ``size`` and ``persistence``.
    level : float
    engine : str
        ``"direct"``, ``"pymc"``, or ``"user"`` after ``with_draws``.
    seed : int
    notes : tuple of str
    """

    evidence: SufficientStatistics
    estimate: float
    usual_interval: tuple[float, float] | None
    outcome_name: str
    kappa: Prior | float
    priors: Mapping[str, Prior]
    level: float
    engine: Engine
    seed: int
    draw_count: int
    notes: tuple[str, ...]
    #: A sampler's draws and statistics. The direct engine draws when it is asked to.
    sampled: Draws | None = None
    sample_stats: Any = None
    #: Whether the fit is a difference of two effects.
    is_difference: bool = False

    # The model

    @cached_property
    def _shift(self) -> SelectionModel:
        return SelectionModel(self.evidence)

    @cached_property
    def _selection(self) -> Selection:
        return Selection(self._shift, self.estimate, self.priors, self.kappa, self.seed)

    @cached_property
    def _grid(self) -> ParameterGrid:
        """Values of size and persistence that stand for their posterior."""
        if self.engine == "direct" or self.sampled is None:
            return self._shift.grid(self.priors)
        size, persistence = self.sampled["size"].ravel(), self.sampled["persistence"].ravel()
        return ParameterGrid(size, persistence, np.full(len(size), 1 / len(size)), (0.0, 0.0))

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self._shift.moments(self._grid.size, self._grid.persistence, slice(1))

    def _mixed(self, means: Any, unseen: Any, target: int, kappa: Prior | float) -> Mixture:
        """Given the parameters a target is normal, and the data say nothing of kappa."""
        kappas, masses = np.array([kappa]), np.ones(1)
        if isinstance(kappa, Prior):
            nodes, masses = np.polynomial.hermite_e.hermegauss(_KAPPA_NODES)
            kappas = kappa.ppf(special.ndtr(nodes))
        sds = np.hypot(np.sqrt(self.evidence.covariance[target, target]), unseen * kappas)
        return Mixture(means, sds, np.outer(self._grid.weights, masses / masses.sum()))

    @cached_property
    def mixture(self) -> Mixture:
        return self._mixed(*self._moments, 0, self.kappa)

    def reported(self) -> dict[str, Any]:
        """For a save, so that no later change to the model moves these numbers."""
        return {name.lstrip("_"): getattr(self, name) for name in (*_REPORTED, *_BEHIND)}

    def reporting(self, numbers: Mapping[str, Any]) -> EffectPosterior:
        """This result with those numbers, which it then does not compute."""
        result = replace(self)
        vars(result).update({name: numbers[name.lstrip("_")] for name in (*_REPORTED, *_BEHIND)})
        return result

    # Numbers

    @property
    def target(self) -> str:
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
        """The fixed kappa at which the interval reaches zero; 0 if it always does."""
        from scipy.optimize import brentq

        def room(kappa: float) -> float:
            mixture = self._mixed(*self._moments, 0, float(kappa))
            return (1 - self.level) / 2 - min(mixture.below(0.0), mixture.above(0.0))

        if room(0.0) <= 0:
            return 0.0
        high = 1.0
        while room(high) > 0:
            if (high := 4 * high) > 1e15:
                return np.inf
        return float(brentq(room, 0.0, high, xtol=1e-10))

    @cached_property
    def by_event_time(self) -> pd.DataFrame | None:
        """The mean effect at each event time, with its pointwise interval and its treated units.

        None for a difference, if the treatment is a dose or switches off, or if the panel is too
        large.
        """
        if not len(times := self.evidence.times):
            return None
        means, unseen = self._shift.moments(self._grid.size, self._grid.persistence, slice(None))
        rows = []
        for target, time in enumerate(times.tolist(), 1):
            mixture = self._mixed(means[:, [target]], unseen[:, [target]], target, self.kappa)
            low, high = mixture.interval(self.level)
            rows.append([time, mixture.quantile(0.5), low, high, mixture.above(0.0)])
        table = pd.DataFrame(rows, columns=["event_time", "median", "low", "high", "prob_positive"])
        return table if self.evidence.units is None else table.assign(units=self.evidence.units)

    @property
    def surprises(self) -> pd.DataFrame:
        """For each cohort and earlier period, its mean surprise as ``z``, in units of its noise."""
        return self.evidence.past[["cohort", "period", "event_time", "z"]].copy()

    def summary(self) -> pd.DataFrame:
        """The effect; its total, and its percent of the counterfactual, where they mean something.

        A total needs a plain mean of treated cells. A percent needs a mean of them, an outcome that
        is never negative, and a counterfactual that is surely positive. An outcome whose name marks
        it as a logarithm gets neither.
        """
        values, evidence = np.array([self.median, *self.interval]), self.evidence
        rows = {"effect": [*values, ""]}
        is_plain = not looks_logged(self.outcome_name)
        if is_plain and evidence.cells is not None:
            rows["total"] = [*evidence.cells * values, f"over {counted(evidence.cells, 'cell')}"]
        mean = evidence.treated_mean
        if is_plain and mean is not None and self.mixture.above(mean) < 1e-3:
            note = "of the counterfactual; void for a logged outcome"
            if values.max() < mean:
                rows["percent"] = [*100 * values / (mean - values), note]
        columns = ["median", "low", "high", "note"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="quantity"), columns)

    # PyMC and ArviZ

    @cached_property
    def model(self) -> Any:
        """The PyMC model. Sample it as you like, and hand the draws to ``with_draws``."""
        from .pymc import effect_model

        return effect_model(self._selection)

    def add_to_model(self, name: str, model: Any = None) -> Any:
        """Place the model inside your own, or the open one, and return its effect.

        The variables are called ``name::effect`` and so on. Results that are added to one model
        are independent there, so do not pool two that were fitted to the same data.
        """
        from .pymc import add_to_model

        if not isinstance(name, str) or not name.isidentifier():
            raise ValueError(f"name={name!r} must be one word, such as 'policy'.")
        return add_to_model(self._selection, name, model)

    @cached_property
    def draw_arrays(self) -> Draws:
        return self.sampled or self._selection.from_grid(self._grid, self.draw_count)

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's own container, with every standard group."""
        groups = self._selection.groups(self.draw_arrays)
        if self.sample_stats is not None:
            groups["sample_stats"] = self.sample_stats
        settings = {name: getattr(self, name) for name in ("estimate", "level", "engine", "seed")}
        return compat.native(groups, settings | self._choices())

    def with_model(
        self, priors: Mapping[str, Any] | None = None, kappa: Any = None
    ) -> EffectPosterior:
        """The same evidence under other priors or another kappa, by the direct engine."""
        changed = replace(
            self,
            priors=checked_priors(priors, self.priors),
            kappa=self.kappa if kappa is None else checked_kappa(kappa),
            engine="direct",
            notes=self.evidence.notes,
            sampled=None,
            sample_stats=None,
        )
        same = ["_shift"]
        if not priors and self.engine == "direct":
            same += [*_BEHIND, "breakdown"]
            if changed.kappa == self.kappa:
                same += [name for name in _REPORTED if name in vars(self)]
        vars(changed).update({name: getattr(self, name) for name in same})
        return changed

    def with_draws(self, idata: Any) -> EffectPosterior:
        """This result with your own draws of ``model``. Those of another model are refused."""
        result = self._with_draws(idata, "user")
        exact = replace(self.with_model(), draw_count=4000).draw_arrays
        if unlike := unlike_variables(result.draw_arrays, exact):
            raise ValueError(
                f"These draws of {listing(unlike)} do not follow this result's posterior. Sample "
                "its .model unchanged, and for long enough; with_model changes kappa or the priors."
            )
        warn(result.notes[len(self.evidence.notes) :])
        return result

    def _with_draws(self, idata: Any, engine: Engine) -> EffectPosterior:
        draws, diagnostics, statistics = self._selection.taken_over(idata)
        notes = (*self.evidence.notes, *sampling_notes(diagnostics))
        return replace(self, engine=engine, notes=notes, sampled=draws, sample_stats=statistics)

    def describe(self) -> str:
        """The result in plain sentences."""
        reach = f"reaches zero at a kappa of {number(self.breakdown, 2)}"
        if self.breakdown == 0:
            reach = "includes zero even at a kappa of 0"
        past = self.evidence.past
        seen = counted(past["period"].nunique() + 1, "period")
        if (cohorts := past["number"].nunique()) > 1:
            seen = f"{cohorts} cohorts' periods"
        estimate = "regression's estimate" if self.evidence.is_average else "estimate"
        model = (
            f"The {estimate} of the {subject(self)} is {number(self.estimate)}. The "
            f"posterior learns from {seen} before adoption. Selection that they do not predict is "
            f"taken to be like theirs, times kappa ({kappa_text(self.kappa)}). The interval "
            f"{reach}."
        )
        return "\n".join([sentence(self), f"{model} {BLIND_SPOT}", *self.notes])

    def _choices(self) -> dict[str, Any]:
        labels = {f"{name}_prior": prior.label for name, prior in self.priors.items()}
        return {
            "kappa": self.kappa.label if isinstance(self.kappa, Prior) else self.kappa,
            **labels,
        }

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


def subject(post: EffectPosterior) -> str:
    """Such as ``effect on cigsale``."""
    return f"{'difference in the ' if post.is_difference else ''}effect on {post.outcome_name}"


def sign_text(post: EffectPosterior) -> str:
    """Such as ``below zero with probability 93.1%``."""
    side, share = "above" if post.median > 0 else "below", post.prob_positive
    return f"{side} zero with probability {percent(min(max(share, 1 - share), 1 - 1e-9))}"


def assumption(post: EffectPosterior) -> str:
    if post.kappa == 0:
        return "the past predicts all selection"
    kappa = "" if is_default_kappa(post.kappa) else f", with kappa {kappa_text(post.kappa)}"
    return f"selection after adoption resembles that before it{kappa}"


def noun(post: EffectPosterior) -> str:
    """What the posterior is for."""
    if post.evidence.is_average:
        return "average effect"
    return "difference" if post.is_difference else "effect"


def sentence(post: EffectPosterior) -> str:
    """The result, with what it assumes."""
    text = (
        f"If {assumption(post)}, the posterior median is {number(post.median)} "
        f"({level_text(post.level)} interval {span_text(post.interval)}), "
        f"and the {noun(post)} is {sign_text(post)}."
    )
    return f"{text} {NEGATIVE_WEIGHTS}" if post.evidence.negative_weight else text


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

    It corrects for selection on past changes, such as a trend or a dip, and allows for selection on
    what is not yet seen. Each unit has its own noise. Any fit will do. This goes beyond the paper.

    Parameters
    ----------
    kappa : float or distribution
        Multiplies the selection that the past does not predict. At 0 the past explains all of it.
    priors : mapping, optional
        For the shift's ``size`` (by default ``"log_normal(-0.5, 1.25)"``) and ``persistence``
        (``"uniform(0, 0.95)"``): text, or SciPy, PreliZ or PyMC ``.dist()`` distributions.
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
        If there is no past, or no variation in it, or the effect spans over 1,250 periods.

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
    seed, evidence = checked_seed(options.seed), sufficient_statistics(fit, options.target)
    result = EffectPosterior(
        evidence=evidence,
        estimate=fit.effect,
        usual_interval=fit.interval(options.level),
        outcome_name=fit.panel.outcome_name,
        kappa=kappa,
        priors=priors,
        level=options.level,
        engine="direct",
        seed=seed,
        draw_count=options.draws,
        notes=evidence.notes,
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
