"""Why a unit or period has no cell left, or a unit no untreated one, in words."""

from typing import Literal

import numpy as np
import pandas as pd

from ..errors import counted, listing
from ..notes import Exclusion, Note, Reason, excluded

#: What is wrong with rows that have an outcome, and are left out all the same.
_FAULTS = {
    Reason.NO_COVARIATE: "lack a covariate",
    Reason.NO_WEIGHT: "lack a weight",
    Reason.ANTICIPATION: "fall in the anticipation periods",
    Reason.CARRYOVER: "fall in the carryover periods",
    Reason.WINDOW: "fall outside the window",
    Reason.BALANCED_WINDOW: "were left out to balance the window",
    Reason.BALANCE: "were dropped to balance the panel",
    Reason.REQUESTED: "come after the end",
    Reason.UNUSED_BY_PEER: "went unused in the original fit",
}


def emptied_note(
    what: Literal["units", "periods"], labels: pd.Index, reason: Reason, treated: np.ndarray
) -> Note:
    """The exclusion of units or periods that have no cell left.

    ``treated`` is their part of the grid, true from each unit's adoption on.
    """
    if reason is Reason.NO_OUTCOME:
        why = "with no outcome at all" + (" (0 observed rows)" if what == "units" else "")
    else:
        why = f"whose observed rows all {_FAULTS[reason]}"
    text = f"Dropped {counted(len(labels), what[:-1])} {why}: {listing(labels)}."
    exclusion = exclusion_of(what, labels, reason)
    if what == "units":
        return excluded(text, exclusion, treated_units=treated.any(axis=1).sum())
    return excluded(text, exclusion, treated_lost=treated.sum())


def name_without_untreated(labels: pd.Index, rows: int, reason: Reason) -> str:
    """Such as ``2 units that are always treated (16 observed rows): Ohio, Utah``."""
    if reason is Reason.ALWAYS_TREATED:
        why = f"that {'is' if len(labels) == 1 else 'are'} always treated"
    elif reason is Reason.NO_PAST:
        why = "with no outcome before treatment"
    else:
        why = f"whose observed untreated rows all {_FAULTS[reason]}"
    units = counted(len(labels), "unit")
    return f"{units} {why} ({counted(rows, 'observed row')}): {listing(labels)}"


def exclusion_of(what: Literal["units", "periods"], labels: pd.Index, reason: Reason) -> Exclusion:
    return Exclusion(what, len(labels), reason, tuple(labels.tolist()))
