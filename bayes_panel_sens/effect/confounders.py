"""Hidden confounders to allow for, as ``confounder=`` of ``effect_posterior`` and ``analyze``.

All but ``shock`` bias the estimate by the paper's bound, ``M sqrt(r2_outcome r2_alpha /
(1 - r2_alpha))``, in a ``direction``:

- ``"either"``: up or down, with probability one half each.
- ``"against"``: against the finding. It moves the effect from the posterior's median towards the
  null, and may pass it.
- ``1`` or ``-1``: it makes the estimate too high, or too low.

``confounder=`` also takes a ``RouteA``, for its prior, or a ``RouteB``, for its draws of the hidden
pair. Each keeps its own Riesz scale, and its direction is ``"either"``. In a list of confounders,
the biases are independent and add up.

**Strength.** ``like`` and ``prior`` take the whole bound, on the scale of ``analysis.robustness``.
For TWFE the bound equals the bias. For other estimators a refit can exceed it, and a note says so
if the named covariate's refit does. A partial R² is capped at 0.99, with a note if the cap binds
with a probability of 0.5% or more. Where the posterior is for the average effect in place of a
regression's estimand, the scale and the benchmarks are those of ``imputation``.

**Overlap with selection.** If a confounder shows before adoption, the allowance for selection
already removes part of its bias. Under ``"either"`` the interval then errs on the wide side. With a
set direction, the correction overshoots.

**Over time**, the bias is spread evenly over the treated cells, so each event time loses the same
amount, and the total and the percent follow from the effect. A confounder that builds up would bias
early periods less than that, and late ones more. If the weights on treated cells sum to zero, no
even shift gives the bias, and there are no effects by event time.

**Without a selection model**, as with a single pre-treatment period, the posterior starts from the
estimate and its usual interval. The verdict then has two rows, and says that it allows for no
selection. If there is no standard error, the noise of the untreated paths stands in for it.

**In PyMC and ArviZ.** The result's ``model`` covers selection and confounders together, and
``engine="pymc"`` samples it. Under either engine, the numbers integrate over the confounder by
quadrature. To change the model itself, copy ``models/full_posterior.py``. The model and ``idata``
gain these variables:

- ``r2_outcome``, ``r2_alpha`` and ``bound``: the confounder's strength, and the paper's bound.
- ``confounder_bias``: what is subtracted from the effect.
- ``logit_mean``, ``log_shape`` and ``new_pair``: the pooled confounder's population, and a
  covariate drawn from it.
- ``benchmark_r2_outcome`` and ``benchmark_r2_alpha``: the study's covariates, which are observed
  with a tempered likelihood. Name one of them in ``az.loo``.
- ``stated_r2_outcome``, ``stated_r2_alpha``, ``stated_r2`` and ``shock``: the quantities that your
  priors are on.

In a list, each confounder's variables have its kind as a prefix, as in ``like::bound`` and
``like_2::bound``, and ``confounder_bias`` is the sum of their biases. ``studies.confounder``,
``studies.power_scaling``, ``plots.budget`` and ``plots.m1`` help to check the result.

>>> import bayes_panel_sens as bps
>>> fit = bps.sdid(bps.datasets.california())
>>> post = bps.effect_posterior(fit, confounder=bps.confounders.like("retprice", times=2))
>>> post.budget["median"].round(1).tolist()
[-15.6, -17.1, 0.8]
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Literal

from .._bayes.distributions import Prior, convert, on_shares
from ..errors import check_choice, check_number, is_between
from ..options import Direction, Distribution

__all__ = ["like", "pooled", "prior", "shock"]

Kind = Literal["pooled", "like", "prior", "shock", "route_b"]


@dataclass(frozen=True, repr=False)
class Confounder:
    """What a user says of a confounder, before it meets a fit. The functions below make these."""

    kind: Kind
    direction: Direction
    times: float = 1.0
    #: The benchmark that it is like.
    name: str = ""
    #: The shock; or the two partial R², or one that stands for both.
    values: tuple[Prior | float, ...] = ()

    def __repr__(self) -> str:
        parts = [repr(self.name)] if self.name else [value_text(each) for each in self.values]
        if self.kind in ("pooled", "like") or self.times != 1:
            parts.append(f"times={self.times:g}")
        if self.kind != "shock":
            parts.append(f"direction={self.direction!r}")
        return f"{self.kind}({', '.join(parts)})"


def value_text(value: Prior | float) -> str:
    return value.label if isinstance(value, Prior) else f"{value:.4g}"


def checked_times(times: float) -> float:
    if not is_between(times, 0):
        raise ValueError(
            f"times={times!r} must be a positive, finite number. It multiplies the odds of a "
            "covariate's partial R², so times=2 is a confounder twice as strong."
        )
    return float(times)


def _checked_direction(direction: Direction) -> Direction:
    if isinstance(direction, str):
        check_choice("direction", direction, ("either", "against"))
        return direction
    if not isinstance(direction, Real) or isinstance(direction, bool) or abs(direction) != 1:
        raise ValueError(
            f"direction={direction!r} must be 'either', 'against', 1 (the confounder makes the "
            "estimate too high) or -1 (too low)."
        )
    return 1 if direction > 0 else -1


def _checked_share(name: str, value: float | Distribution) -> Prior | float:
    if not isinstance(value, Real):
        return on_shares(value, name)
    if isinstance(value, bool) or not 0 <= float(value) <= 1:
        raise ValueError(
            f"{name}={value!r} is a partial R², so it must lie from 0 to 1. Write 5% as 0.05, or "
            "give a prior such as 'beta(1, 50)'."
        )
    return float(value)


def pooled(times: float = 2.5, *, direction: Direction = "either") -> Confounder:
    """A confounder that resembles measured covariates: the study's own, and published studies'.

    Its partial R² come from Route B's Beta family, under a prior that was learned from published
    studies and that the study's covariates update. It needs no covariates. No data can test that
    hidden confounders resemble measured ones.

    It allows for a typical covariate, not for the strongest. Its bound is also scaled down as far
    as the pre-treatment periods predict the noise, by (25) of docs/method.md. For a confounder that
    starts with the treatment, use ``like``, ``prior`` or ``shock``.

    Parameters
    ----------
    times : float
        The multiplier on both odds, which the paper calls kappa. At 1 it is one more covariate.
        The default is the paper's, and stands for several covariates together.
    direction : {"either", "against", 1, -1}
    """
    return Confounder("pooled", _checked_direction(direction), checked_times(times))


def like(name: str, times: float = 1.0, *, direction: Direction = "against") -> Confounder:
    """A confounder with a multiple of one covariate's strength.

    Parameters
    ----------
    name : str
        A covariate of the panel. In ``analyze``, any row of its benchmarks.
    times : float
        The multiplier on the odds of both of its partial R².
    direction : {"against", "either", 1, -1}
    """
    if not isinstance(name, str) or not name:
        raise ValueError(
            f"like takes one covariate's name, not {name!r}. For several, give confounder= a list."
        )
    return Confounder("like", _checked_direction(direction), checked_times(times), name)


def prior(
    r2_outcome: float | Distribution,
    r2_alpha: float | Distribution = None,
    *,
    direction: Direction = "either",
) -> Confounder:
    """A confounder whose partial R² you state, as for Route A.

    Parameters
    ----------
    r2_outcome, r2_alpha : float or distribution
        Its partial R² with the outcome, and with the estimator's weights. Each is a number from 0
        to 1 or a prior, such as ``"beta(1, 50)"``. Without ``r2_alpha`` the two are equal.
    direction : {"either", "against", 1, -1}
    """
    values = [_checked_share("r2_outcome", r2_outcome)]
    if r2_alpha is not None:
        values.append(_checked_share("r2_alpha", r2_alpha))
    return Confounder("prior", _checked_direction(direction), values=tuple(values))


def shock(size: float | Distribution) -> Confounder:
    """Something else that happened to the treated, such as a concurrent policy.

    Parameters
    ----------
    size : float or distribution
        What it added to the outcome of each treated cell, such as ``"normal(-3, 2)"``. The bias is
        that times the sum of the estimand's weights on treated cells, so it cancels in a difference
        of two effects.
    """
    if not isinstance(size, Real):
        return Confounder("shock", 1, values=(convert(size),))
    check_number("size", size)
    return Confounder("shock", 1, values=(float(size),))
