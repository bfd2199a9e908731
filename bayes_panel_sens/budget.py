"""What one analysis can afford. It counts in refits of its fit, and never looks at a clock."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from . import costs
from .errors import PanelError
from .fitting.fit import Fit
from .fitting.inference import Inference
from .fitting.resampling import SCHEMES, Scheme
from .sensitivity.event_errors import default_scheme

#: What an audit may cost, and what the analysis may then have cost in all, in quick steps.
Allowance = tuple[float, float]
ORDINARY, FIRST_ASKED, ESSENTIAL = (1, 4.5), (5, 6), (10, np.inf)
#: An audit that costs this share of a quick step runs in any case.
_TRIFLING = 0.2
#: Past the first cost, in quick steps, an event study takes fewer draws; past the second, none.
_ALL_DRAWS, _ANY_DRAWS = 2, 4
#: The number of random draws where the fit's own would be slow, or it has none.
_FEW_DRAWS = 50
ASK = "Ask for it with audits=True (--audits all)."


def with_few_draws(fit: Fit) -> Fit:
    replications = min(fit.request.replications, _FEW_DRAWS)
    return replace(fit, request=replace(fit.request, replications=replications))


class Budget:
    def __init__(self, fit: Fit, is_limited: bool) -> None:
        self._fit, self._refit, self._spent = fit, costs.refit(fit), 0.0
        #: How many refits make a quick step.
        self._quick = costs.QUICK / self._refit if is_limited else np.inf

    def in_refits(self, cost: float) -> float:
        return cost / self._refit

    @cached_property
    def _before_audits(self) -> float:
        return self.in_refits(costs.before_audits(self._fit))

    def spend(self, refits: float, allowance: Allowance) -> bool:
        """Count these refits as made, unless they are too many."""
        own, in_all = (each * self._quick for each in allowance)
        left = in_all - self._before_audits - self._spent
        if refits > max(min(own, left), _TRIFLING * self._quick):
            return False
        self._spent += refits
        return True

    def new_refits(self, scheme: Scheme) -> int:
        """How many of these refits the fit's standard error has not made already."""
        is_same = SCHEMES.get(self._fit.inference.method) is type(scheme)
        return 0 if is_same and self._fit.solver.shares(scheme.size) else scheme.size

    @property
    def thrifty_fit(self) -> Fit:
        """For steps that choose their own standard errors: they pass over slow methods."""
        fit, made = self._fit, len(self._fit.inference.draws)
        most = max(self._quick, made if fit.solver.shares(made) else 0)
        return replace(fit, request=replace(fit.request, most_refits=most))

    def event_errors(self) -> tuple[Fit, float, str]:
        """The fit whose standard errors an event study takes, their cost, and what is spared."""
        fit, thinned = self._fit, with_few_draws(self._fit)
        whole, fewer = self._event_refits(fit), self._event_refits(thinned)
        if fewer > _ANY_DRAWS * self._quick:
            note = f"A standard error for each effect is slow at this size. {ASK}"
            return replace(fit, inference=Inference("none")), 0, note
        if whole <= _ALL_DRAWS * self._quick or fewer == whole:
            return fit, whole, ""
        note = (
            f"To save time, the event study's standard errors come from {_FEW_DRAWS} of the "
            f"{fit.request.replications} draws. Its intervals may be a little narrow, and its "
            "pre-trend test seldom rejects. For all draws, use audits=True (--audits all)."
        )
        return thinned, fewer, note

    def _event_refits(self, fit: Fit) -> float:
        try:
            scheme = default_scheme(fit)
        except PanelError:  # which the event study will raise in its turn
            return 0
        if scheme is None:
            return 0
        return scheme.size * self.in_refits(costs.event_study(fit)) + self.new_refits(scheme)
