"""Bringing the content of an earlier format up to the present one, one version at a time.

A migration fills in what a later format added, and changes no saved number.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..estimators import find_estimator
from ..options import ESTIMATORS

Content = dict[str, Any]


def _from_1_to_2(content: Content) -> None:
    learned = content["fit"]["riesz_label"] in ("fixed-weight", "target-level", "finite-difference")
    for representer in ("fitted", "refit"):
        content[representer].update(population="cells", learned=learned)
    content["fit"]["options"].pop("plain", None)  # the solver's name says it
    panel = content["fit"]["panel"]
    panel.update(dict.fromkeys(["doses", "strata", "trend", "row_counts", "window"]))
    panel.update(absorbed={}, categories={}, anticipation=0)
    benchmarks = content["benchmarks"]
    benchmarks.update(population="cells", left_in=None, exclusive=())
    benchmarks["table"] = benchmarks["table"].assign(moved=np.nan, chance=np.nan)
    content.update(backtest=None, event_study=None)
    if content["route_b"] is not None:
        content["route_b"]["backtest_rms"] = None
    # Format 1 does not say who chose the prior, so the default counts as nobody's choice.
    priors = [(prior["kind"], prior["parameters"]) for prior in content["route_a"]["priors"]]
    content["route_a"]["illustrative"] = priors == [("beta", [1.0, 20.0])]


def _from_2_to_3(content: Content) -> None:
    fit, benchmarks, study = content["fit"], content["benchmarks"], content["event_study"]
    for part in (fit["inference"], content["fitted"], content["refit"], content["backtest"]):
        if part is not None:
            part["df"] = None
    kind = find_estimator(fit["solver"]) if fit["solver"] in ESTIMATORS else None
    # For a regression on the treatment, the two ways to measure the alpha side agree.
    alpha_side = "riesz" if kind and kind.residual == "regression" else "paper"
    benchmarks["alpha_side"] = None if benchmarks["overlap"] is None else alpha_side
    categories, asked = fit["panel"]["categories"], fit["options"].get("adjust") or ()
    adjusted = [
        np.mean([column in asked for column in categories.get(name, [name])])
        for name in benchmarks["table"].index
    ]
    benchmarks["table"] = benchmarks["table"].assign(moved_bound=np.nan, adjusted=adjusted)
    if study is not None:
        is_refitted = kind and kind.splits and not kind.pseudo_effects
        study.update(tested=None, in_sample={} if is_refitted else None)
        study["table"] = study["table"].assign(df=np.nan)


def _from_3_to_4(content: Content) -> None:
    content["effect_posterior"] = None
    content["skipped"]["effect_posterior"] = (
        "This analysis was saved by a release without one. Run effect_posterior(analysis.fit)."
    )


def _from_4_to_5(content: Content) -> None:
    for representer in ("fitted", "refit"):
        content[representer]["null"] = 0.0
    content["fit"]["target"].update(units=None, column=None, value=None, between=[])
    content["fit"]["panel"]["first_labels"] = {}
    if content["effect_posterior"] is not None:
        content["effect_posterior"]["is_difference"] = False


def _from_5_to_6(content: Content) -> None:
    # These saves hold no reported numbers. They follow from the evidence by ``bayes/shift.py``.
    if (post := content["effect_posterior"]) is not None:
        post["reported"] = None
        post["evidence"].update(units=None, averaged=0, negative_weight=0.0)


_STEPS = {1: _from_1_to_2, 2: _from_2_to_3, 3: _from_3_to_4, 4: _from_4_to_5, 5: _from_5_to_6}


def migrate(content: Content, version: int) -> Content:
    """Decoded content of this format version, in the present format."""
    while version in _STEPS:
        _STEPS[version](content)
        version += 1
    return content
