"""Laws that never happened, laid on a panel's untreated data: do intervals cover zero?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .. import stubs
from ..declaring import takes
from ..errors import PanelError, check_choice, check_count
from ..fitting.inference import checked_seed
from ..fitting.prepare import check_panel
from ..options import Fitting, Seed
from ..panel.columns import as_list
from ..panel.core import Panel
from ..parallel import run_tasks
from .trials import Trial, summarised

#: When each design's cohorts adopt, as shares of the periods.
DESIGNS = {
    "block": (0.7,),
    "staggered": (0.5, 0.65, 0.8),
    "single": (0.7,),
    "short": (0.7,),
    "few": (0.7,),
}
LAWS = ("random", "selected", "trait", "level", "trend", "dip", "factor", "foresight")
#: Units are ranked by a score of this standard deviation, plus Gumbel noise.
_SELECTION, _FORESIGHT = 2.5, 1.0
_SHORT, _FACTORS = 8, 3


def untreated_part(panel: Panel) -> Panel:
    """The never-treated units, or all units before the first adoption: whichever is larger."""
    never = panel.take_units(np.flatnonzero(~panel.ever_treated))
    early = panel.take_periods(
        np.arange(panel.shape[1]) < panel.adoption.min() - panel.anticipation
    )
    usable = [each for each in (never, early) if each.shape[0] >= 8 and each.shape[1] >= 4]
    if not usable:
        raise PanelError("Placebo laws need eight or more untreated units over four periods.")
    return replace(
        max(usable, key=lambda each: each.n_observed),
        doses=None,
        anticipation=0,
        window=None,
        notes=(),
    )


def _traits(panel: Panel) -> list[np.ndarray]:
    """Each unit's first known value of each covariate in which they differ."""
    firsts = (pd.DataFrame(each).bfill(axis=1)[0] for each in panel.covariates.values())
    return [each.rank().fillna(len(each) / 2).to_numpy() for each in firsts if each.nunique() > 1]


def _score(panel: Panel, laws: str, start: int, rng: np.random.Generator) -> np.ndarray:
    """What units are chosen by, for a law whose first cohort adopts at ``start``."""
    if laws == "trait":
        traits = _traits(panel)
        return traits[rng.integers(len(traits))] if traits else np.zeros(panel.shape[0])
    effects = panel.in_population("cells").fixed_effects(panel.observed)
    paths = effects.residual(panel.filled_outcome)
    past, later = paths[:, :start], paths[:, start:]
    if laws == "level":
        levels = (panel.filled_outcome - effects.deviations(panel.filled_outcome)).mean(axis=1)
        return levels + past.mean(axis=1)
    if laws == "trend":
        return past @ (np.arange(start) - (start - 1) / 2)
    if laws == "dip":
        return past[:, -1] - past[:, -4:-1].mean(axis=1)
    if laws == "foresight":
        return later.mean(axis=1) - past[:, -1]
    return np.linalg.svd(paths, full_matrices=False)[0][:, rng.integers(_FACTORS)]


def _ranking(panel: Panel, laws: str, start: int, rng: np.random.Generator) -> np.ndarray:
    """The clusters, those that adopt first at the front."""
    codes = panel.cluster_codes
    rank = rng.gumbel(size=codes.max() + 1)
    if laws != "random":
        score = np.bincount(codes, _score(panel, laws, start, rng)) / np.bincount(codes)
        strength = rng.choice([-1, 1]) * (_FORESIGHT if laws == "foresight" else _SELECTION)
        rank += strength * (score - score.mean()) / (score.std() or 1.0)
    return np.argsort(-rank)


def with_law(panel: Panel, design: str, laws: str, rng: np.random.Generator) -> Panel:
    """An untreated panel in which some units are said to adopt."""
    if design == "short" and panel.shape[1] > _SHORT:
        offset = np.arange(panel.shape[1]) - rng.integers(panel.shape[1] - _SHORT + 1)
        panel = panel.take_periods((offset >= 0) & (offset < _SHORT))
    periods = panel.shape[1]
    starts = [min(round(share * periods), periods - 1) for share in DESIGNS[design]]
    ranking = _ranking(panel, laws, starts[0], rng)
    count = {"single": 1, "few": 3}.get(design, max(round(len(ranking) / 4), len(starts)))
    adoption = np.full(len(ranking), periods)
    for members, start in zip(np.array_split(ranking[:count], len(starts)), starts, strict=True):
        adoption[members] = start
    return replace(panel, adoption=adoption[panel.cluster_codes]).usable()


def _one_law(panel: Panel, trial: Trial, case: tuple[str, str, list[int]]) -> dict[str, Any]:
    design, laws, seed = case
    law = partial(with_law, panel, design, laws, np.random.default_rng(seed))
    return {"design": design, "laws": laws, **trial.on(law)}


@takes(Fitting, stub=stubs.placebo_laws)
def placebo_laws(
    panel: Panel,
    estimator: str = "sdid",
    replications: int = 100,
    *,
    designs: Sequence[str] = ("block", "staggered", "single", "short"),
    laws: Sequence[str] = ("random", "selected"),
    backtest: bool | Mapping[str, Any] | None = None,
    effect_posterior: Mapping[str, Any] | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """How often the usual interval, the backtests' and the posterior's cover zero, on made-up laws.

    The laws are laid on the never-treated units, or on all units before the first adoption if
    that is more data. There is a row for each design and kind of law. ``coverage`` and the median
    ``width`` are the backtests', and ``width_ratio`` is their median ratio to the usual interval.
    The same names with ``_posterior`` are the effect posterior's. The laws share one panel, so the
    Monte Carlo errors say nothing of other panels.

    Parameters
    ----------
    designs : list of {"block", "staggered", "single", "few", "short"}
        A quarter of the units adopt at 70% of the periods; or at 50%, 65% and 80%; or one unit
        does; or three do; or a quarter do in a random stretch of eight periods.
    laws : list of {"random", "trait", "level", "trend", "dip", "factor", "foresight"}
        Units adopt by lot; by a covariate; by their earlier outcomes' level, trend or last change;
        by their loading on one of the outcome's three leading factors (also called ``"selected"``);
        or by their outcomes to come, which no method can see.
    backtest : mapping or False, optional
        Arguments for ``backtest``, or False to leave the backtests out, which is much quicker.
    effect_posterior : mapping, optional
        Arguments for ``effect_posterior``. The keywords from ``adjust`` on are the estimator's.
    """
    check_panel(panel)
    trial = Trial.checked(estimator, options, backtest, effect_posterior)
    check_count("replications", replications, 2)
    for name, given, known in (("designs", designs, DESIGNS), ("laws", laws, LAWS)):
        for each in as_list(given) or [None]:
            check_choice(name, each, known)
    panel, seed = untreated_part(panel), checked_seed(seed)
    if "trait" in as_list(laws) and not _traits(panel):
        raise PanelError(
            "Laws by a trait need a covariate in which the untreated units differ. Name some in "
            "the panel's covariates=."
        )
    cases = [
        (design, kind, [seed, list(DESIGNS).index(design), LAWS.index(kind), number + 1])
        for design, kind, number in product(as_list(designs), as_list(laws), range(replications))
    ]
    rows = run_tasks(partial(_one_law, panel, trial), cases, label="placebo laws", n_jobs=n_jobs)
    groups = trial.table(rows, "placebo law").groupby(["design", "laws"], sort=False)
    return pd.DataFrame(
        [{"design": key[0], "laws": key[1], **summarised(part)} for key, part in groups]
    )
