"""The priors of the effect's posterior: their defaults, and the checks on a user's own."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import check_choice, is_between
from ..options import Inferring
from .distributions import Prior, above_zero, convert, on_shares

PRIORS = {"size": "log_normal(-0.5, 1.25)", "persistence": "uniform(0, 0.95)"}


def checked_kappa(kappa: Any) -> Prior | float:
    if isinstance(kappa, str):
        with suppress(ValueError):  # a number from the command line
            kappa = float(kappa)
    if is_between(kappa, 0, closed=True):
        return float(kappa)
    if kappa is None or (np.isscalar(kappa) and not isinstance(kappa, str)):
        raise ValueError(
            f"kappa={kappa!r} must be a number, zero or more, or a prior such as "
            "'log_normal(0, 0.5)'."
        )
    return above_zero("kappa", kappa)


def checked_priors(priors: Any, others: Mapping[str, Any] = PRIORS) -> dict[str, Prior]:
    """These priors, and the ``others`` where they name none."""
    if priors is not None and not isinstance(priors, Mapping):
        raise ValueError(f"priors= must be a mapping, such as {PRIORS}.")
    for name in priors or ():
        if name == "kappa":
            raise ValueError("Give kappa's prior as kappa=, not in priors=.")
        check_choice("priors", name, PRIORS)
    chosen = {**others, **(priors or {})}
    return {
        "size": above_zero("size", chosen["size"]),
        "persistence": on_shares(chosen["persistence"], "persistence"),
    }


def kappa_text(kappa: Prior | float) -> str:
    return kappa.label if isinstance(kappa, Prior) else f"{kappa:g}"


def is_default_kappa(kappa: Prior | float) -> bool:
    return kappa_text(kappa) == convert(Inferring.kappa).label
