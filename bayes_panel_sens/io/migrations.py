"""Bringing the content of an earlier format up to the present one, one version at a time.

A migration fills in what a later format added, and changes no saved number and no note's text.
"""

import re
from typing import Any

import numpy as np

from ..errors import listing
from ..estimators import find_estimator
from ..notes import Code, Exclusion, Note, Reason
from ..options import ESTIMATORS
from ..panel.logs import looks_logged

Content = dict[str, Any]

# Up to format 6 a note was only text. These are the words of those releases, so never update them,
# and this is the only place that reads a note's wording. The first pattern that is found counts.
_COUNT = r"(?P<count>[\d,]+) (?P<what>unit|period|cell|row)s?\b"
_EXCLUSIONS = {
    "^To balance the panel, dropped COUNT": Reason.BALANCE,
    "^Dropped COUNT that": Reason.ALWAYS_TREATED,
    "^Dropped COUNT with no": Reason.NO_OUTCOME,
    "^Dropped COUNT": Reason.REQUESTED,
    "^Left out COUNT after the end": Reason.REQUESTED,
    "^Left out COUNT .*anticipation": Reason.ANTICIPATION,
    "^Left out COUNT .*carryover": Reason.CARRYOVER,
    "^Left out COUNT outside event times": Reason.WINDOW,
    r"^Left out .* is missing .* treated\), in COUNT": Reason.NO_COVARIATE,
    "^Weight .* is missing or zero in COUNT": Reason.NO_WEIGHT,
    "^No unit is never treated.*? COUNT without a comparison": Reason.NO_COMPARISON,
    " in COUNT.* These treated cells have no counterfactual": Reason.NO_COMPARISON,
    "^In COUNT.*, the unit lacks its cohort's base period": Reason.NO_COMPARISON,
    "^Trimmed COUNT": Reason.NO_OVERLAP,
    "^The fit did not use COUNT": Reason.UNUSED_BY_PEER,
}
_WORDS = {
    Code.NO_SE: "^No standard error",
    Code.AUDIT_SHORTENED: "^To save time|^A standard error for each effect is slow",
    Code.SE_UNDERSTATED: "too narrow|far too small|on the small side|clusters split units",
    Code.SE_OVERSTATED: "too wide|tends to be too large",
    Code.SE_METHOD: "placebo is rescaled|^The backtests use|is not symmetric",
    Code.REFITS_FAILED: "refits? failed",
    Code.SKIPPED: "^Skipped|, and skipped|^Subfolders",
    Code.READ_AS_MISSING: "^Read .* as missing|outside the folders",
    Code.READ_AS: "w(as|ere) read (as|in)|^The sign|^Repeated the value|^Read .* from the files",
    Code.UNIT_LABELS: "^Ids in|is kept as a unit",
    Code.ALWAYS_TREATED: "keeps such units",
    Code.TREATMENT_TIMING: (
        "counts? as never treated|^Adoption does|says 'never'|^never=|^No row shows|^Treatment "
        "|^The panel has a treatment|^diff-diff counts"
    ),
    Code.OUTCOME_MISSING: "^The outcome is missing",
    Code.OUTCOME_FILLED: "absent=|^Set the outcome",
    Code.ROWS_AVERAGED: "^Averaged|and is averaged",
    Code.FIXED_EFFECTS: "already hold absorb=|^Unit trends count",
    Code.COVARIATE_UNUSED: "^Not adjusted for|constant or collinear|without adjusting for",
    Code.AVERAGE_EFFECT: "posterior is for the average effect",
    Code.NEGATIVE_WEIGHTS: "gives negative weight",
    Code.NOT_AN_AVERAGE: "lets the effect vary|cells sum to|lead or lag mixes|base_period=",
    Code.WEIGHTS_NOT_CENTRED: "^The weights do not sum to zero",
    Code.EQUAL_DONOR_WEIGHTS: "cannot tell donors apart",
    Code.THIN_OVERLAP: "^Overlap is thin|^No overlap for",
    Code.SUBGROUPS: "each whole cohort|key None|^No treated cell with a comparison",
    Code.PEER_FIT: "regression lacks unit|^The fit (has .* clusters|is clustered)|plain mean of",
    Code.EVENT_TIME_REFERENCE: "^Cohorts differ|^Units that enter late|absorb event time",
    Code.EVENT_TIMES_OMITTED: "^There are no effects before|too large for a posterior by",
    Code.PROPORTIONAL_SHOCKS: "^Noise grows",
    Code.REGRESSION_TO_MEAN: "level was unusual",
    Code.FEW_PRE_PERIODS: "have under two periods",
    Code.COMPOSITION_CHANGES: "behind the posterior's effects change",
    Code.PERIODS_LIMITED: "^The panel is long",
    Code.SAMPLING_FAILED: "^Sampling fell short",
}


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
    # These saves hold no reported numbers. They follow from the evidence by ``effect/model.py``.
    if (post := content["effect_posterior"]) is not None:
        post["reported"] = None
        post["evidence"].update(units=None, averaged=0, negative_weight=0.0)


def _coded(text: str, of_posterior: bool = False) -> Note:
    for pattern, reason in _EXCLUSIONS.items():
        if found := re.search(pattern.replace("COUNT", _COUNT), text):
            what: Any = f"{found['what']}s"
            count = int(found["count"].replace(",", ""))
            return Note(Code.EXCLUDED, text, Exclusion(what, count, reason))
    code = next((code for code, words in _WORDS.items() if re.search(words, text)), Code.LEGACY)
    if of_posterior and code is Code.SE_UNDERSTATED:
        code = Code.POSTERIOR_TOO_NARROW
    if "treated units stand behind" in text:  # a caution on single event times, not on the test
        return Note(code, text, event_times=None)
    return Note(code, text)


def _from_6_to_7(content: Content) -> None:
    fit, test, post = content["fit"], content["backtest"], content["effect_posterior"]
    fit["inference"]["notes"] = filter(None, [fit["inference"].pop("note")])
    errors, study = test and test["errors"], content["event_study"]
    for part in filter(None, [fit, fit["panel"], fit["inference"], test, errors, study]):
        part["notes"] = tuple(map(_coded, part["notes"]))
    if post is not None:
        statistics = post["evidence"]
        statistics.update(loadings=statistics.pop("ahead"), innovations=statistics.pop("past"))
        for part in (post, statistics):
            part["notes"] = tuple(_coded(text, of_posterior=True) for text in part["notes"])
    content["part_notes"] = ()
    if (table := content["tables"].get("effects_by")) is not None:
        targets = table[table["note"] != ""].groupby("note", sort=False)["target"]
        content["part_notes"] = tuple(
            _coded(text).reworded(f"For {listing(each)}: {text}") for text, each in targets
        )


def _from_7_to_8(content: Content) -> None:
    content["full_posterior"] = None
    content["skipped"]["full_posterior"] = "This analysis was saved by a release without one."
    if (post := content["effect_posterior"]) is not None:
        post.update(biases=[], null=content["fitted"]["null"])
        post["evidence"]["path"] = None
    if content["route_b"] is not None:
        content["route_b"]["deferred_draws"] = 0


def _from_8_to_9(content: Content) -> None:
    content["fit"]["inference"]["own_interval"] = None


def _from_9_to_10(content: Content) -> None:
    content["fit"]["panel"].update(logged=None, labels={}, given_by={}, balanced_window=False)
    content["fit"]["inference"].update(given_as="", clusters=None)
    for result in filter(None, map(content.get, ("benchmarks", "backtest", "event_study"))):
        result["labels"] = {}
    for post in filter(None, [content["effect_posterior"], content["full_posterior"]]):
        post["labels"] = {}
        for bias in post["biases"]:
            bias["yardstick"] = bias["confounder"]["name"]
        statistics, name = post["evidence"], post["outcome_name"]
        mean, cells = statistics.pop("treated_mean"), statistics.pop("cells")
        undeclared = "undeclared" * looks_logged(name)
        causes = {
            "no_percent": undeclared or "not saved" * (mean is None),
            "no_total": undeclared or "not saved" * (cells is None),
        }
        baseline = {"name": name, "logged": False, "mean": mean or 0.0, "cells": cells or 0}
        statistics.update(baseline={**baseline, **causes, "shift": 0.0}, by_period=None)


_STEPS = (
    _from_1_to_2,
    _from_2_to_3,
    _from_3_to_4,
    _from_4_to_5,
    _from_5_to_6,
    _from_6_to_7,
    _from_7_to_8,
    _from_8_to_9,
    _from_9_to_10,
)


def possible_versions(content: Content) -> tuple[int, ...]:
    """Which of formats 1 to 8 has these keys. Their checksums do not cover the version."""
    if "part_notes" in content:
        return (8,) if "full_posterior" in content else (7,)
    if "null" in content["fitted"]:
        if (post := content["effect_posterior"]) is None:
            return 5, 6  # which differ only in the posterior
        return (6,) if "reported" in post else (5,)
    if "df" in content["fitted"]:
        return (4,) if "effect_posterior" in content else (3,)
    return (2,) if "backtest" in content else (1,)


def migrate(content: Content, version: int) -> Content:
    """Decoded content of this format version, in the present format."""
    for step in _STEPS[version - 1 :]:
        step(content)
    return content
