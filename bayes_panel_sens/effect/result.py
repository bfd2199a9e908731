"""The result of ``effect_posterior``: numbers, tables, sentences, and the way to PyMC."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._bayes import compat
from .._bayes.chains import sampling_notes
from .._bayes.distributions import Prior
from .._utils.display import Result, given_number, level_text, number, number_in, percent, span_text
from ..errors import PanelError, counted, listing, warn
from ..notes import Code, Note, with_code
from ..options import Distribution, Engine, LiftOptions
from ..panel.naming import Names
from . import by_time
from .assumptions import Assumptions
from .baseline import QUANTITIES, Baseline, withheld
from .bias import Bias
from .cumulative import Cumulative
from .mixture import Histogram, Mixture
from .model import (
    ParameterGrid,
    SelectionModel,
    checked_kappa,
    checked_priors,
    kappa_text,
    posterior_mixture,
)
from .sampling import Draws, ModelWithPriors
from .statistics import SufficientStatistics

if TYPE_CHECKING:
    import xarray as xr
    from pymc import Model
    from pytensor.tensor import TensorVariable

NEGATIVE_WEIGHTS = (
    "Some treated cells get negative weight, so if effects vary, the sign can mislead."
)
#: A percent divides by the counterfactual, so that must be positive but for this probability.
_NEGATIVE_COUNTERFACTUAL = 1e-3
#: The search for the breakdown gives up at this kappa, where ``V`` is lost in rounding error.
_LARGEST_KAPPA = 1e15
#: The exact draws against which a user's are checked. Their own error is then under 0.03.
_CHECK_DRAWS = 4000
#: The data conflict with a prior on the effect if it gives so small a tail to what was seen.
_CONFLICT = 0.005
_COLUMNS = ["median", "low", "high", "prob_positive"]
#: The cached properties that a save holds: what a result reports, and what the rest follows from.
_REPORTED = (
    "median",
    "interval",
    "prob_positive",
    "breakdown",
    "by_event_time",
    "cumulative",
    "budget",
    "_flat",
)
_INTERMEDIATE = ("_grid", "_moments")
_SAVED = (*_REPORTED, *_INTERMEDIATE)


@dataclass(frozen=True, eq=False, repr=False)
class EffectPosterior(Result):
    """What the effect may be, allowing for selection and for any hidden confounders.

    Under either engine, the numbers average over the effect's exact normal distribution given the
    parameters, so they are steadier than the quantiles of the draws. With the direct engine they do
    not depend on the seed.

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
        Those of the latent selection bias's ``size`` and ``persistence``, and of the ``effect`` if
        it has one.
    level : float
    null : float
        The value towards which a confounder "against" the finding moves the effect.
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
    #: The hidden confounders, each on the fit's scale.
    biases: tuple[Bias, ...] = ()
    null: float = 0.0
    #: The panel's, for the words of sentences and plots.
    labels: Mapping[str, str] = field(default_factory=dict)

    @property
    def names(self) -> Names:
        return Names({**self.labels, "outcome": self.outcome_name})

    # The model

    @cached_property
    def _selection(self) -> SelectionModel:
        return SelectionModel(self.evidence)

    @cached_property
    def _with_priors(self) -> ModelWithPriors:
        settings = self.estimate, self.priors, self.kappa, self.seed
        return ModelWithPriors(self._selection, *settings, self.biases, self._finding)

    @cached_property
    def _finding(self) -> int:
        """The side of the null on which the median lies without the confounders."""
        if all(each.confounder.direction != "against" for each in self.biases):
            return 1  # nothing depends on it
        return 1 if self.with_biases(()).median >= self.null else -1

    @cached_property
    def _grid(self) -> ParameterGrid:
        """Values of size and persistence that stand for their posterior, under a flat prior."""
        are_drawn = self.evidence.allows_for_selection and "effect" not in self.priors
        if self.engine == "direct" or self.sampled is None or not are_drawn:
            return self._selection.grid(self.priors)
        size, persistence = self.sampled["size"].ravel(), self.sampled["persistence"].ravel()
        return ParameterGrid(size, persistence, np.full(len(size), 1 / len(size)), (0.0, 0.0))

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The effect's mean and unpredicted standard deviation, at each point of the grid."""
        return self._selection.moments(self._grid.size, self._grid.persistence, slice(1))

    @cached_property
    def _on_effect(self) -> list[Mixture]:
        return self._with_priors.bias_mixtures(by_time=False)

    def _unconfounded(self, kappa: Prior | float) -> Mixture:
        variance = self.evidence.covariance[0, 0]
        return posterior_mixture(*self._moments, variance, self._grid.weights, kappa)

    @cached_property
    def _merged(self) -> Mixture:
        """Equation (23) in few components. Results that differ in their confounders share it."""
        return self._unconfounded(self.kappa).merged()

    def _flat_at(self, kappa: Prior | float) -> Mixture:
        if not self.biases:
            return self._unconfounded(kappa)
        start = self._merged if kappa is self.kappa else self._unconfounded(kappa).merged()
        return reduce(Mixture.less, self._on_effect, start)  # (26)

    @cached_property
    def _flat(self) -> Mixture:
        """The effect's posterior under a flat prior."""
        return self._flat_at(self.kappa)

    def _with_prior(self, flat: Mixture) -> Mixture | Histogram:
        return flat.times_prior(self.priors["effect"]) if "effect" in self.priors else flat

    @cached_property
    def mixture(self) -> Mixture | Histogram:
        """The effect's posterior: a mixture of normals, unless the effect has a prior."""
        return self._with_prior(self._flat)

    def with_biases(self, biases: Iterable[Bias]) -> EffectPosterior:
        """The same selection model with these confounders, by the direct engine."""
        result = replace(
            self, biases=tuple(biases), engine="direct", sampled=None, sample_stats=None
        )
        same = ["_selection", *((*_INTERMEDIATE, "_merged") if self.engine == "direct" else ())]
        vars(result).update({name: getattr(self, name) for name in same})
        return result

    def confounding(self) -> tuple[Bias, ...]:
        """For what needs a confounder."""
        if not self.biases:
            raise PanelError(
                "This posterior has no hidden confounder. Use an analysis's full_posterior, or "
                "give effect_posterior a confounder=."
            )
        return self.biases

    def model_notes(self) -> tuple[Note, ...]:
        """The notes that do not depend on the engine."""
        notes = [*self.evidence.notes, *(note for each in self.biases for note in each.notes)]
        if (prior := self.priors.get("effect")) is not None:
            flat = self._flat.merged()
            levels = (np.arange(200) + 0.5) / 200
            below = float(np.mean([flat.below(each) for each in prior.ppf(levels)]))
            if (tail := min(below, 1 - below)) < _CONFLICT:
                text = (
                    f"The data conflict with the effect's prior, {prior.label}: under a flat prior "
                    f"the median is {number(flat.quantile(0.5))}. The posterior then depends on "
                    "the far tails of both, so report it under other priors too."
                )
                notes.append(Note(Code.PRIOR_CONFLICT, text, tail=tail))
        return tuple(dict.fromkeys(notes))

    def reported(self) -> dict[str, Any]:
        """For a save, so that no later change to the model moves these numbers."""
        return {name.lstrip("_"): getattr(self, name) for name in _SAVED}

    def reporting(self, numbers: Mapping[str, Any]) -> EffectPosterior:
        """This result with those numbers, which it then does not compute."""
        result = replace(self)
        saved = (name for name in _SAVED if name.lstrip("_") in numbers)
        vars(result).update({name: numbers[name.lstrip("_")] for name in saved})
        return result

    # Numbers

    @property
    def target(self) -> Literal["fit", "average"]:
        """The estimand: ``"fit"`` for the fit's own weights, or ``"average"``.

        The average effect on the treated cells replaces a regression's weights if those are too
        negative: see the ``target`` of ``effect_posterior``.
        """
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
        """The selection multiplier at which the interval reaches zero; 0 if it always does.

        It is NaN if the posterior allows for no selection.
        """
        from scipy.optimize import brentq

        if not self.evidence.allows_for_selection:
            return np.nan

        def margin(kappa: float) -> float:  # positive while the interval excludes zero
            mixture = self._with_prior(self._flat_at(float(kappa)))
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

        Each row is the mean over the estimand's treated cells at that time, by the panel's weights.
        So if the estimand keeps TWFE's weights, the rows do not average to the effect. Later rows
        can be about other ``units``, and a note says so if the cohorts change or the number of
        units changes by a fifth. A confounder's bias is spread evenly over the treated cells. If
        the effect has a prior, these numbers come from the draws.

        It is None for a difference, and if the treatment is a dose or switches off. It is also None
        if event times x periods x cohorts (or clusters) exceed 100 million. In that case, take the
        posterior of single effects from ``aggregate``.
        """
        if not len(times := self.evidence.times):
            return None
        if "effect" in self.priors:
            rows = by_time.from_draws(self.draw_arrays["effects"], self.level)
        else:
            rows = by_time.by_quadrature(self._with_priors, self._grid, self.level)
        table = pd.DataFrame(rows, columns=_COLUMNS)
        table.insert(0, "event_time", times.tolist())
        return table if self.evidence.units is None else table.assign(units=self.evidence.units)

    @cached_property
    def budget(self) -> pd.DataFrame:
        """The estimate, and then the posterior as each allowance is added to those above it.

        Under a ``null`` other than zero it has ``prob_above_null`` too.
        """
        first = ["selection"] * self.evidence.allows_for_selection
        first += ["prior on the effect"] * ("effect" in self.priors)
        labels = [" and ".join(first), *(each.label for each in self.biases)]
        steps = [self.with_biases(self.biases[:count]) for count in range(len(self.biases))]
        steps.append(self)
        if not first:
            labels, steps = labels[1:], steps[1:]
        rows = [[self.estimate, *(self.usual_interval or (np.nan, np.nan)), np.nan]]
        rows += [[each.median, *each.interval, each.prob_positive] for each in steps]
        table = pd.DataFrame(rows, pd.Index(["estimate", *labels], name="allowance"), _COLUMNS)
        if self.null:
            table["prob_above_null"] = [np.nan, *(each.mixture.above(self.null) for each in steps)]
        return table

    def predicted_path(self) -> pd.DataFrame:
        later = self.by_event_time
        return by_time.predicted_path(self._selection, self._grid, later, self.level)

    @property
    def surprises(self) -> pd.DataFrame:
        """Each cohort's mean innovation in each pre-treatment period, as a ``z`` score."""
        return self.evidence.innovations[["cohort", "period", "event_time", "z"]].copy()

    # In percent, and in total

    @cached_property
    def baseline(self) -> Baseline:
        """That of the statistics, less the percent if the counterfactual may not be positive."""
        baseline = self.evidence.baseline
        if baseline.no_percent or baseline.logged:
            return baseline
        # A confounder's far tail knows no bounds, and matters only if it reaches the interval.
        without = self.with_biases(()) if self.biases else self
        far = without.mixture.quantile(1 - _NEGATIVE_COUNTERFACTUAL)
        return baseline.up_to(max(far, self.interval[1]))

    def summary(self) -> pd.DataFrame:
        """The effect, its total over the treated cells, and its percent of their counterfactual.

        For a logged outcome both are in the original units. Where one would mean nothing, it has no
        row, and the effect's ``note`` says why.

        Notes
        -----
        In levels, the percent is that of all treated cells together, so large units count more. In
        logarithms it is that of the typical cell.

        The total covers the treated cells in the estimate. It leaves out those outside ``window=``
        or after ``end=``, and periods of anticipation or carryover. It is a plain sum, which suits
        sales or cases but not a rate. A total from logarithms assumes that all units have the same
        percent effect, so prefer levels when the total is what matters. Where a note says that the
        percents differ, the paragraph omits the total and the chance of covering a cost, and the
        tables keep them.

        **Both are withheld** in these cases:

        - The outcome's name looks like a logarithm's, and the panel has no ``logged=``.
        - A logged outcome's name suggests another base or an added constant, as ``log10_sales`` and
          ``log1p_sales`` do.
        - The treatment is a dose, the estimate is a difference, or its weights on treated cells do
          not sum to one.
        - The estimand is a regression's, with negative weights that add up to -0.05 or beyond. Its
          percent from logarithms is still given. By default the posteriors are then for the average
          effect, and have both.

        **The total is withheld** if treated cells count unequally. They do with ``weights=`` or
        ``collapse=``, and in TWFE with several cohorts, gaps or covariates.

        **The percent in levels is withheld** if the outcome is ever negative, or if the effect may
        be as large as the treated cells' mean outcome. That means within the interval, or with
        probability 0.1% before any confounder is added.
        """
        values, baseline = np.array([self.median, *self.interval]), self.baseline
        rows = {"effect": [*values, " ".join(baseline.notes())]}
        if not baseline.no_total:
            note = f"over {counted(baseline.cells, 'cell')}"
            note += ", unlogged, if units have the same percent" * baseline.logged
            note += ", which they do not" * bool(with_code(self.notes, Code.LIFT_VARIES))
            rows["total"] = [*baseline.as_quantity("total", values), note]
        if not baseline.no_percent:
            rows["percent"] = [*baseline.as_quantity("percent", values), "of the counterfactual"]
        columns = ["median", "low", "high", "note"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="quantity"), columns)

    def prob_exceeds(self, *, threshold: float | None = None, cost: float | None = None) -> float:
        """The chance that the lift exceeds a ``threshold`` in percent, or its total a ``cost``.

        Give one of the two. ``threshold=5`` is 5%, and the probability of a fall of over 10% is
        ``1 - prob_exceeds(threshold=-10)``. A cost is in the outcome's original units: if the
        outcome is revenue and you keep 30% of it, divide your spending by 0.3.
        """
        if len(limits := LiftOptions(threshold, cost).limits) != 1:
            raise ValueError(
                "Give either threshold=, in percent, or cost=, in the outcome's units."
            )
        ((quantity, limit),) = limits.items()
        if cause := self.baseline.cause(quantity):
            raise PanelError(withheld(cause, quantity))
        return self.mixture.above(self.baseline.effect_at(quantity, limit))

    def _running(self) -> Cumulative | None:
        by_period = self.evidence.by_period
        return None if by_period is None else Cumulative(self._with_priors, by_period)

    @cached_property
    def cumulative(self) -> pd.DataFrame | None:
        """The total effect up to each period, with its pointwise interval, in the original units.

        The periods are calendar periods, and the last row is the total. Its draws are in
        ``lift_draws``. It is None if the effect has no total, as ``summary`` then explains; if the
        posterior has no pre-treatment periods to learn from; or if the treatment switches off. For
        a campaign that ends, give its last period as the panel's ``end=``.
        """
        if (running := self._running()) is None:
            return None
        if "effect" in self.priors:
            rows = by_time.from_draws(running.model.beside(self.draw_arrays), self.level)
        else:
            rows = by_time.by_quadrature(running.model, self._grid, self.level)
        # The last mean is the effect itself, whose numbers are the more exact.
        shift = self.baseline.shift
        last = [*np.add([self.median, *self.interval], shift), self.mixture.above(-shift)]
        return running.table([*rows[:-1], last])

    @cached_property
    def lift_draws(self) -> xr.Dataset:
        """The ``percent``, ``total`` and ``cumulative`` effect at each draw of ``idata``.

        Take each from the dataset by name, as in ``lift_draws["cumulative"]``. In levels, a draw
        that leaves no positive counterfactual has an infinite percent.
        """
        import xarray as xr

        baseline, effect = self.baseline, self.draw_arrays["effects"][..., 0]
        if baseline.no_percent and baseline.no_total:
            raise PanelError(" ".join(baseline.notes()))
        axes = {"chain": range(effect.shape[0]), "draw": range(effect.shape[1])}
        draws = xr.Dataset(coords=axes)
        for quantity in QUANTITIES:
            if not baseline.cause(quantity):
                draws[quantity] = list(axes), baseline.as_quantity(quantity, effect)
        if running := self._running():
            draws["cumulative"] = running.draws(self.draw_arrays)
        return draws

    # PyMC and ArviZ

    @cached_property
    def model(self) -> Model:
        """The PyMC model. Sample it as you like, and hand the draws to ``with_draws``."""
        from .pymc import effect_model

        return effect_model(self._with_priors)

    def model_data(self) -> dict[str, Any]:
        """The constants of ``model`` as plain arrays, to write it yourself.

        ``models/full_posterior.py`` shows each in use. They are for the effect alone, and for the
        first confounder.
        """
        return self._with_priors.constants()

    def add_to_model(self, name: str, model: Model | None = None) -> TensorVariable:
        """Place the model inside your own, or the open one, and return its effect.

        The variables are called ``name::effect`` and so on. Results that are added to one model
        are independent there, so do not pool two that were fitted to the same data.

        Examples
        --------
        >>> with pm.Model():  # doctest: +SKIP
        ...     effect = post.add_to_model("tobacco")
        ...     pm.Deterministic("spending", pm.Normal("price", 1.5, 0.1) * effect)
        """
        from .pymc import add_to_model

        if not isinstance(name, str) or not name.isidentifier():
            raise ValueError(f"name={name!r} must be one word, such as 'policy'.")
        return add_to_model(self._with_priors, name, model)

    @cached_property
    def draw_arrays(self) -> Draws:
        if self.sampled:
            return self.sampled
        effect = self.mixture if isinstance(self.mixture, Histogram) else None
        return self._with_priors.draws_from_grid(self._grid, self.draw_count, effect)

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's own container, with every standard group.

        Its attributes record the versions and settings. It has the same variables as ``model``:

        - ``effect``, ``effect_by_time``, and ``bias``, which is the estimate less the effect. The
          ``prior`` group lacks these three if the effect's prior is flat.
        - ``size``, ``persistence`` and ``kappa``, and the standard ``normals`` behind the effect.
        - ``surprise``, the observed variable, whose log-likelihood is tempered.
        - Any confounder's variables, which ``confounders`` lists.

        ArviZ's PIT and LOO checks need independent observations, but a persistent selection bias
        links a cohort's periods. So ``surprise`` holds contrasts of the pre-treatment innovations,
        the smoothest first. They are uncorrelated at a persistence of 0.6, and nearly so at any
        other. LOO may flag a Pareto k where a contrast says little about ``size``, whose prior has
        a long tail.

        To compare results, give their ``idata`` to ``az.plot_forest`` with
        ``var_names=["effect"]``: as a list on ArviZ 0, and as a dict on ArviZ 1.
        """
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
            sampled=None,
            sample_stats=None,
        )
        # Cached properties that the change leaves as they are need not be computed again.
        same = ["_selection"]
        if not priors and self.engine == "direct":
            same += _INTERMEDIATE
            # Another kappa may turn a confounder that is "against" the finding.
            kept = _REPORTED if changed.kappa == self.kappa else ("breakdown",) * (not self.biases)
            same += [name for name in kept if name in vars(self)]
        vars(changed).update({name: getattr(self, name) for name in same})
        return changed.with_model_notes()

    def with_model_notes(self) -> EffectPosterior:
        """With the notes of its present model, and all that it has computed."""
        result = replace(self)
        notes = self.model_notes()
        vars(result).update(vars(self), notes=notes)
        return result

    def with_draws(self, idata: Any) -> EffectPosterior:
        """This result with your own draws of ``model``. Those of another model are refused."""
        result = self._with_draws(idata, "user")
        exact = replace(self.with_model(), draw_count=_CHECK_DRAWS).draw_arrays
        if mismatched := self._with_priors.mismatched_variables(result.draw_arrays, exact):
            raise ValueError(
                f"These draws of {listing(mismatched)} do not follow this result's posterior. "
                "Sample its .model unchanged, and for long enough; with_model changes the priors, "
                "or the selection multiplier kappa."
            )
        warn(with_code(result.notes, Code.SAMPLING_FAILED))
        return result

    def _with_draws(self, idata: Any, engine: Literal["pymc", "user"]) -> EffectPosterior:
        draws, diagnostics, sample_stats = self._with_priors.draws_from_sampler(idata)
        notes = (*self.model_notes(), *sampling_notes(diagnostics))
        return replace(self, engine=engine, notes=notes, sampled=draws, sample_stats=sample_stats)

    @property
    def assumptions(self) -> Assumptions:
        selection = self.evidence.allows_for_selection, self.kappa
        return Assumptions(*selection, self.priors, self.biases, self._finding)

    def describe(self) -> str:
        """The result in plain sentences."""
        noun = "difference" if self.is_difference else "effect"
        estimate = "estimate"
        if self.evidence.is_average:
            noun, estimate = "average effect", "regression's estimate"
        median, own = (number_in(each, self.interval) for each in (self.median, self.estimate))
        result = (
            f"If {self.assumptions.together}, the posterior median is {median} "
            f"({level_text(self.level)} interval {span_text(self.interval)}), "
            f"and the {noun} is {sign_text(self)}."
        )
        if self.biases and self.null:
            result += f" It is {sign_text(self, self.null)}."
        if self.evidence.negative_weight:
            result += f" {NEGATIVE_WEIGHTS}"
        subject = "difference in the effect" if self.is_difference else "effect"
        model = f"The {estimate} of the {self.names.effect(subject)} is {own}."
        if self.evidence.allows_for_selection:
            model += f" {self._selection_text()}"
        lines = [
            result,
            f"{model} {self.assumptions.blind_spot}",
            self.assumptions.details,
            *self.notes,
        ]
        return "\n".join(filter(None, lines))

    def _selection_text(self) -> str:
        reach = f"reaches zero at a selection multiplier of {number(self.breakdown, 2)}"
        if self.breakdown == np.inf:
            reach = "excludes zero at every selection multiplier"
        if self.breakdown == 0:
            reach = "includes zero even at a selection multiplier of 0"
        table = self.evidence.innovations
        seen = self.names.counted(table["period"].nunique() + 1, "period")
        if (cohorts := table["number"].nunique()) > 1:
            seen = f"{cohorts} cohorts' {self.names.noun('period', 2)}"
        return (
            f"The posterior learns from {seen} before adoption. Selection that they do not predict "
            "is taken to be like theirs, times the selection multiplier kappa "
            f"({kappa_text(self.kappa)}). The interval {reach}."
        )

    def _choices(self) -> dict[str, str | float]:
        kappa = self.kappa.label if isinstance(self.kappa, Prior) else self.kappa
        labels = {f"{name}_prior": prior.label for name, prior in self.priors.items()}
        choices = {"kappa": kappa, **labels}
        if not self.evidence.allows_for_selection:
            choices = {name: label for name, label in labels.items() if name == "effect_prior"}
        if self.biases:
            choices["confounder"] = " + ".join(repr(each.confounder) for each in self.biases)
        return choices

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
        return self.budget if self.biases else self.summary()


def sign_text(post: EffectPosterior, null: float = 0.0) -> str:
    """Such as ``below zero with probability 93.1%``."""
    side = f"{'above' if post.median > null else 'below'} {given_number(null) if null else 'zero'}"
    share = post.mixture.above(null) if null else post.prob_positive
    # Kept under one, so that a probability that rounds to it prints as "over 99.9%".
    return f"{side} with probability {percent(min(max(share, 1 - share), 1 - 1e-9))}"
