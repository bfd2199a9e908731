"""Equations (24) to (27) of docs/method.md: the bias from one hidden confounder.

This is the NumPy form, and ``pymc.py`` has the same variables in PyMC.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import special

from .._bayes.distributions import Prior
from .._utils.display import percent
from ..notes import Code, Note
from ..sensitivity import formulas
from ..sensitivity.links import CAP, hidden_pair
from ..sensitivity.pooled import Pooled
from .confounders import Confounder
from .mixture import Mixture

#: A prior is integrated over so many of its quantiles: the first number if it is the only one, and
#: the second for each of two. They reach 4.5 standard deviations on the normal scale.
_NODES = (2001, 71)
#: The cap gets a note from this probability on, which is a fifth of a 95% interval's tail.
_OFTEN_CAPPED = 0.005

Variables = dict[str, np.ndarray]


def _quadrature(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities that are evenly spaced on the normal scale, and their weights."""
    scores = np.linspace(-4.5, 4.5, count)
    return special.ndtr(scores), special.softmax(-(scores**2) / 2)


@dataclass(frozen=True, eq=False)
class Bias:
    """A confounder on one fit's scale.

    Attributes
    ----------
    confounder : Confounder
        With ``like``, its ``values`` are the benchmark's pair.
    scale : float
        M. For a shock, the sum of the estimand's weights on treated cells.
    per_cell : float
        What a magnitude of one adds to each treated cell, by (27). The magnitude is the bound, or
        the shock.
    factor : float
        ``f`` in (25).
    pooled : Pooled or None
    pairs : ndarray or None
        Route B's draws of the hidden pair, in the order of their bounds.
    notes : tuple of Note
    yardstick : str
        With ``like``, the reader's words for the benchmark.
    """

    confounder: Confounder
    scale: float
    per_cell: float
    factor: float = 1.0
    pooled: Pooled | None = None
    pairs: np.ndarray | None = None
    notes: tuple[Note, ...] = ()
    yardstick: str = ""

    @property
    def is_shock(self) -> bool:
        return self.confounder.kind == "shock"

    @property
    def may_overshoot(self) -> bool:
        """Whether it takes off a whole bound, part of which selection may have taken off."""
        return not self.is_shock and self.confounder.direction != "either"

    def changed(self, **settings: Any) -> Bias:
        """With another ``times`` or ``direction``."""
        return replace(self, confounder=replace(self.confounder, **settings))

    @property
    def label(self) -> str:
        """Its name in a table, such as ``like retprice x 2``."""
        return self._called(self.confounder.name)

    @property
    def title(self) -> str:
        """The same in the reader's words."""
        return self._called(self.yardstick)

    def _called(self, benchmark: str) -> str:
        confounder = self.confounder
        name = {"like": f"like {benchmark}", "route_b": "Route B"}.get(confounder.kind)
        name = name or confounder.kind
        is_multiple = confounder.kind in ("pooled", "like") or confounder.times != 1
        return f"{name} x {confounder.times:g}" if is_multiple else name

    def signs(self, finding: int) -> tuple[int, ...]:
        """The values of ``d`` in (26), which are equally likely.

        ``finding`` is the side of the null on which the effect lies without any confounder.
        """
        direction = self.confounder.direction
        if direction == "either":
            return (-1, 1)
        return (finding if direction == "against" else direction,)

    @property
    def loadings(self) -> tuple[float, float]:
        """How far a magnitude of one biases the effect, and the mean at each event time."""
        return self.scale if self.is_shock else self.factor, self.factor * self.per_cell

    @property
    def stated(self) -> dict[str, Prior | float]:
        """The user's numbers and priors, by the names that they have in the model."""
        values = self.confounder.values
        if len(values) == 1:
            return {"shock" if self.is_shock else "stated_r2": values[0]}
        return dict(zip(("stated_r2_outcome", "stated_r2_alpha"), values, strict=False))

    @property
    def priors(self) -> dict[str, Prior]:
        return {name: each for name, each in self.stated.items() if isinstance(each, Prior)}

    def _strength(self, outcome: np.ndarray, alpha: np.ndarray) -> Variables:
        """Equations (24) and (25), from a pair before it is multiplied."""
        outcome, alpha = (hidden_pair(each, self.confounder.times) for each in (outcome, alpha))
        bound = formulas.bound(self.scale, outcome, alpha)
        return {"r2_outcome": outcome, "r2_alpha": alpha, "bound": bound}

    # By quadrature

    def _nodes(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The pair or the shock at each node, and the nodes' weights."""
        if self.pairs is not None:
            return list(self.pairs.T), np.full(len(self.pairs), 1 / len(self.pairs))
        levels, weights = _quadrature(_NODES[self.pooled is not None or len(self.priors) == 2])
        if self.pooled is not None:
            sides = [(self.pooled.quantiles(side, levels), weights) for side in (0, 1)]
        else:
            sides = [
                (each.ppf(levels), weights)
                if isinstance(each, Prior)
                else (np.array([each]), np.ones(1))
                for each in self.stated.values()
            ]
        values, masses = zip(*sides, strict=True)
        return [each.ravel() for each in np.meshgrid(*values, indexing="ij")], reduce(
            np.outer, masses
        ).ravel()

    @cached_property
    def magnitude(self) -> Mixture:
        """The distribution of the bound or the shock, as point masses."""
        values, weights = self._nodes()
        if self.is_shock:
            return Mixture(self.confounder.times * values[0], np.zeros(1), weights)
        return Mixture(self._strength(values[0], values[-1])["bound"], np.zeros(1), weights)

    def distribution(self, finding: int, by_time: bool, blur: float) -> Mixture:
        """Of the bias in the effect, or in the mean at an event time: equation (26).

        It keeps the detail that shows through a noise whose standard deviation is ``blur``.
        """
        signs, magnitude = self.signs(finding), self.magnitude
        scaled = magnitude._replace(means=self.loadings[by_time] * magnitude.means)
        means, sds, weights = scaled.merged(blur)
        sds, weights = np.tile(sds, len(signs)), np.tile(weights / len(signs), len(signs))
        return Mixture(np.outer(signs, means).ravel(), sds, weights)

    def cap_notes(self) -> Iterator[Note]:
        if self.is_shock:
            return
        values, weights = self._nodes()
        largest = formulas.odds_multiplier(np.max(values, axis=0), self.confounder.times)
        if (chance := float(weights @ (largest >= CAP))) >= _OFTEN_CAPPED:
            often = "" if chance > 1 - 1e-9 else f" with probability {percent(chance)}"
            yield Note(
                Code.CONFOUNDER_CAPPED,
                f"The confounder's partial R² reaches the cap of {CAP}{often}, and is held there. "
                "Its bias would otherwise be larger still.",
                probability=chance,
            )

    # By draws

    def draw(self, rng: np.random.Generator, count: int, from_prior: bool = False) -> Variables:
        """The model's free variables."""
        values = {name: each.draw(rng, (count,)) for name, each in self.priors.items()}
        if self.pooled is not None:
            pooled = self.pooled.without_benchmarks() if from_prior else self.pooled
            values |= pooled.draw(rng, count)
        if self.pairs is not None:
            values["route_b_level"] = rng.random(count)
        if self.confounder.direction == "either":
            values["direction_level"] = (rng.permutation(count) + 0.5) / count
        return values

    @property
    def free_names(self) -> list[str]:
        return list(self.draw(np.random.default_rng(0), 1))

    def derived(
        self, free: Mapping[str, np.ndarray], shape: tuple[int, ...], finding: int
    ) -> tuple[Variables, np.ndarray]:
        """The variables that follow from draws of this ``shape``, and the signed magnitude."""
        values = [
            free[name] if isinstance(each, Prior) else np.full(shape, each)
            for name, each in self.stated.items()
        ]
        if self.is_shock:
            signed = self.confounder.times * values[0]
            return {"shock": values[0], "confounder_bias": self.loadings[0] * signed}, signed
        if self.pooled is not None:
            values = list(np.moveaxis(free["new_pair"], -1, 0))
        if self.pairs is not None:
            rows = (free["route_b_level"] * len(self.pairs)).astype(int)
            values = list(np.moveaxis(self.pairs.take(rows, axis=0, mode="clip"), -1, 0))
        derived, signs = self._strength(values[0], values[-1]), self.signs(finding)
        sign = np.where(free["direction_level"] > 0.5, 1, -1) if len(signs) > 1 else signs[0]
        signed = sign * derived["bound"]
        return derived | {"confounder_bias": self.loadings[0] * signed}, signed

    def log_prior(self, free: Mapping[str, np.ndarray]) -> Variables:
        """Of the variables whose priors were chosen, which are those that power-scaling varies."""
        values = {name: each.logpdf(free[name]) for name, each in self.priors.items()}
        for name, sides in (self.pooled.priors if self.pooled else {}).items():
            both = [each.logpdf(free[name][..., at]) for at, each in enumerate(sides)]
            values[name] = np.stack(both, axis=-1)
        return values
