"""Notes: what a result dropped, assumed or warns of, as facts that code can act on."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Literal, Self


class Code(StrEnum):
    """The kinds of note. Their lower-case names are saved, so none may be renamed or removed.

    Import it from ``bayes_panel_sens.notes``. The docstring of ``bayes_panel_sens.doubts`` lists
    every code, with what the verdict does about it.
    """

    # Files and tables
    SKIPPED = auto()  #: lines, columns or sheets that hold no data
    READ_AS = auto()  #: an encoding, a sign, a time zone or a type was assumed
    READ_AS_MISSING = auto()
    UNIT_LABELS = auto()  #: ids that look alike, or one that looks like a total
    TREATMENT_TIMING = auto()  #: when units count as treated, or as never treated
    OUTCOME_MISSING = auto()
    OUTCOME_FILLED = auto()  #: what ``absent=`` did
    ROWS_AVERAGED = auto()  #: what ``collapse=`` did
    FIXED_EFFECTS = auto()  #: how absorbed effects or unit trends were taken
    ALWAYS_TREATED = auto()  #: the panel keeps units that are treated throughout
    NO_PAST = auto()  #: it keeps others that have no untreated outcome, for the ``reason`` given
    EXCLUDED = auto()  #: something left the sample, and ``exclusion`` says what

    # The estimate
    COVARIATE_UNUSED = auto()  #: a covariate is collinear, and not adjusted for
    NEGATIVE_WEIGHTS = auto()  #: treated cells get negative weight
    NOT_AN_AVERAGE = auto()  #: for another reason, the estimate is no average of effects
    WEIGHTS_NOT_CENTRED = auto()  #: unit or period effects move the estimate
    EQUAL_DONOR_WEIGHTS = auto()
    THIN_OVERLAP = auto()
    SUBGROUPS = auto()  #: a subgroup has no treated cell, or a unit has no subgroup
    NO_ROBUSTNESS_VALUE = auto()  #: a part of the effect has none
    KINK = auto()  #: the estimate has no derivative in the outcome, or no reliable one
    PEER_FIT = auto()  #: how another package's fit was taken, and what that leaves out

    # Standard errors and intervals
    NO_SE = auto()
    SE_UNDERSTATED = auto()  #: the result's intervals may be too narrow
    SE_OVERSTATED = auto()  #: they may be too wide
    SE_METHOD = auto()  #: the standard error was rescaled, or another stands in for it
    REFITS_FAILED = auto()

    # Event studies and benchmarks
    EVENT_TIME_REFERENCE = auto()  #: the period from which effects are measured varies
    EVENT_TIMES_OMITTED = auto()
    AUDIT_SHORTENED = auto()  #: to save time, it took fewer draws or none
    BENCHMARKS_DILUTED = auto()

    # Posteriors
    POSTERIOR_TOO_NARROW = auto()
    AVERAGE_EFFECT = auto()  #: the posterior is for the average effect, and the estimate is not
    PROPORTIONAL_SHOCKS = auto()
    REGRESSION_TO_MEAN = auto()
    FEW_PRE_PERIODS = auto()
    COMPOSITION_CHANGES = auto()  #: the treated units differ between event times
    PERIODS_LIMITED = auto()  #: a long panel's earliest periods are not used
    SAMPLING_FAILED = auto()
    NO_SELECTION = auto()  #: the posterior starts from the estimate, and allows for no selection
    PRIOR_CONFLICT = auto()  #: the benchmarks or the outcomes lie far from a prior
    BENCHMARKS_MISFIT = auto()  #: the pooled confounder's M1 check rejects
    CONFOUNDER_CAPPED = auto()
    CONFOUNDER_CAVEAT = auto()  #: a stated confounder does less or more than its user may expect

    # Percents and totals
    LIFT_WITHHELD = auto()
    LIFT_VARIES = auto()  #: the percent varies with size, and a total from logarithms ignores that

    # Output
    VERDICT_ASIDE = auto()  #: a sentence for which the verdict had no room
    OPTION_UNUSED = auto()
    COLUMN_FAILED = auto()  #: a column of a comparison has no analysis
    LABELS_CHANGED = auto()  #: a label cannot be saved or typeset as it is

    LEGACY = auto()  #: text of unknown kind, such as a note in an earlier release's save


class Reason(StrEnum):
    """Why something left the sample. These names are saved too."""

    REQUESTED = auto()  #: named by the user, or past ``end=``
    BALANCE = auto()
    NO_OUTCOME = auto()
    NO_WEIGHT = auto()
    NO_COVARIATE = auto()
    ALWAYS_TREATED = auto()
    NO_PAST = auto()  #: not known to be treated at first, but with no outcome before treatment
    NO_COMPARISON = auto()
    NO_OVERLAP = auto()  #: trimmed, or without a comparison of like propensity
    ANTICIPATION = auto()
    WINDOW = auto()
    BALANCED_WINDOW = auto()  #: not seen at every event time of the window
    CARRYOVER = auto()
    UNUSED_BY_PEER = auto()


@dataclass(frozen=True)
class Exclusion:
    """What left the sample, and why. ``labels`` name the units or periods, where they are known."""

    what: Literal["units", "periods", "cells", "rows"]
    count: int
    reason: Reason
    labels: tuple[Hashable, ...] = ()


class Note(str):
    """A sentence for the user, with the facts behind it.

    A note is a ``str``. Its wording may change in any release, so a program should use its
    attributes.

    Attributes
    ----------
    code : Code
    values : dict
        The numbers and names that the sentence reports.
    exclusion : Exclusion or None
        If the code is ``EXCLUDED``: ``what`` left the sample, its ``count``, the ``reason``, and
        the ``labels`` of the units or periods where they are known.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> from bayes_panel_sens.notes import Code
    >>> notes = bps.datasets.california().drop_units("Utah").notes
    >>> [note.exclusion.labels for note in notes if note.code is Code.EXCLUDED]
    [('Utah',)]
    """

    code: Code
    values: dict[str, object]
    exclusion: Exclusion | None

    def __new__(
        cls, code: Code, text: str, /, exclusion: Exclusion | None = None, **values: object
    ) -> Self:
        note = super().__new__(cls, text)
        note.code, note.exclusion = code, exclusion
        # NumPy's scalars become Python's, which print plainly and fit in JSON.
        note.values = {k: v.item() if hasattr(v, "item") else v for k, v in values.items()}
        return note

    def __getnewargs__(self) -> tuple[Code, str]:  # type: ignore[override]  # for pickle and copy
        return self.code, str(self)

    def reworded(self, text: str) -> Note:
        """The same facts in other words."""
        return Note(self.code, text, self.exclusion, **self.values)


def excluded(text: str, exclusion: Exclusion, **values: object) -> Note:
    return Note(Code.EXCLUDED, text, exclusion, **values)


def as_note(text: str) -> Note:
    """Users can attach plain text, and a table's notes lose their codes in a Parquet file."""
    return text if isinstance(text, Note) else Note(Code.LEGACY, text)


def with_code(notes: Iterable[str], *codes: Code) -> list[Note]:
    return [note for note in map(as_note, notes) if note.code in codes]


def exclusions(notes: Iterable[str]) -> list[Exclusion]:
    return [note.exclusion for note in map(as_note, notes) if note.exclusion is not None]
