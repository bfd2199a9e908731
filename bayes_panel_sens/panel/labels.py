"""Labels of units, periods and categories: their distinct values, their order, their look-up."""

import numbers
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from itertools import chain, islice
from typing import TypeAlias, overload

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ..errors import PanelError, listing, nearest
from ..notes import Code, Note
from . import numbers as number_text
from .columns import as_list
from .provenance import Provenance

_TOTAL = re.compile(
    r"(grand ?|sub-?)?totals?|totale|totaal|sum|summe|gesamt|insgesamt|合計|合计|総計|总计|итого"
)
#: The words for a total that get a note if they are a unit's label.
_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "insgesamt")
#: So many leading rows are checked for runs of equal values.
_PREVIEW = 4096
#: A note names this many labels, and counts the rest.
_NAMED = 6

_Values: TypeAlias = np.ndarray | ExtensionArray


@overload
def tidy(value: float) -> float: ...
@overload
def tidy(value: object) -> object: ...
def tidy(value: object) -> object:
    """``1989.0`` as ``1989`` and text without padding; anything else as it is."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value.strip() if isinstance(value, str) else value


def as_word(value: object) -> str:
    """A value as lower-case text, with ``1.0`` and ``1,00`` as ``1``."""
    text = str(tidy(value)).lower()
    whole, _, rest = text.replace(",", ".").partition(".")
    return whole if whole.isdigit() and not rest.strip("0") else text


def is_total(label: object) -> bool:
    return isinstance(label, str) and bool(_TOTAL.fullmatch(label.strip(" :*").casefold()))


def first_few(labels: Iterable[object]) -> tuple[str, ...]:
    """The labels that a note names, as text for its values."""
    return tuple(map(str, islice(labels, _NAMED)))


def locate(labels: pd.Index, wanted: object, what: str) -> np.ndarray:
    """The positions of one label or several. A label's text form is accepted too."""
    positions: dict[object, int] = {str(label): at for at, label in enumerate(labels)}
    positions.update((label, at) for at, label in enumerate(labels))
    found = []
    for label in [None] if wanted is None else as_list(wanted):
        at = positions.get(label) if isinstance(label, Hashable) else None
        at = positions.get(str(label).strip()) if at is None else at
        if at is None:
            raise PanelError(f"There is no {what} {label!r}. {nearest(label, labels)}")
        found.append(at)
    return np.array(found, dtype=int)


# The distinct values of a column, with shortcuts for long tables whose rows are sorted


def _comparable(column: pd.Series) -> _Values | None:
    """A long column's values, if comparing neighbours is quicker than hashing them; else None."""
    if len(column) < 2 * _PREVIEW:
        return None
    if isinstance(column.dtype, pd.StringDtype):
        return column.array
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biufM":
        return None
    return column.to_numpy().view(f"i{column.dtype.itemsize}")  # as bits, NaN equals NaN


def _differs(left: _Values, right: _Values) -> np.ndarray:
    """Cell by cell. Two empty cells may count as different, which only forgoes a shortcut."""
    unequal = left != right
    return unequal if isinstance(unequal, np.ndarray) else unequal.to_numpy(bool, na_value=True)


def is_constant_in_blocks(column: pd.Series, width: int) -> bool:
    """Whether the column changes only between blocks of so many rows."""
    values = _comparable(column)
    if values is None:
        return False
    changes = _differs(values[1:], values[:-1])
    return np.count_nonzero(changes) == np.count_nonzero(changes[width - 1 :: width])


def block_width(unit: pd.Series, time: pd.Series) -> int | None:
    """The number of rows for each unit, if every unit has a block with the same periods."""
    units, times = _comparable(unit), _comparable(time)
    if units is None or times is None:
        return None
    width = int(_differs(units[1:_PREVIEW], units[: _PREVIEW - 1]).argmax()) + 1
    if len(units) % width or _differs(times[width:], times[:-width]).any():
        return None
    return width if is_constant_in_blocks(unit, width) else None


def _factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """``pd.factorize``, but quick where rows are sorted: values then come in runs."""
    values = _comparable(column)
    if values is None:
        return pd.factorize(column)
    preview, _ = pd.factorize(values[:_PREVIEW])
    if preview.min() >= 0 and np.count_nonzero(np.diff(preview)) < _PREVIEW / 3:
        starts = np.append(0, np.flatnonzero(_differs(values[1:], values[:-1])) + 1)
        codes, uniques = pd.factorize(column.iloc[starts])
        return np.repeat(codes, np.diff(starts, append=len(values))), uniques
    return pd.factorize(column)


def distinct_ids(column: pd.Series) -> tuple[np.ndarray, np.ndarray | list[object]]:
    """As ``distinct``, but increasing integers stay an array, which is far quicker than a list."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        values = column.to_numpy()
        if (values[1:] > values[:-1]).all():
            return np.arange(len(values)), values.astype(int)
    return distinct(column)


def distinct(column: pd.Series) -> tuple[np.ndarray, list[object]]:
    """Codes and distinct values of a column, with -1 for empty cells."""
    codes, uniques = _factorize(column)
    uniques = pd.Index(uniques, dtype=uniques.dtype, tupleize_cols=False)
    values = uniques.tolist()
    if column.dtype.kind in "biufM":
        return codes, values
    if isinstance(column.dtype, pd.StringDtype) and uniques.str.match("[0-9A-DF-Za-z]").all():
        # No value is blank or starts like a spreadsheet error (#REF!, Err:502).
        return codes, values
    number_text.check_readable(values, column.name)
    blank = [at for at, value in enumerate(values) if isinstance(value, str) and not value.strip()]
    return without_values(codes, values, blank)


def without_values(
    codes: np.ndarray, values: list[object], dropped: list[int]
) -> tuple[np.ndarray, list[object]]:
    """The codes and values once the values at these positions count as empty."""
    if not dropped:
        return codes, values
    kept = np.delete(np.arange(len(values)), dropped)
    renumber = np.full(len(values) + 1, -1)
    renumber[kept] = np.arange(len(kept))
    return renumber[codes], [values[at] for at in kept]


# Order and kind


def _look_alike_notes(labels: Sequence[object], name: Hashable) -> list[Note]:
    # The labels are normalised as one string: a call for each would be the slowest step of all.
    joined = "\0".join(map(str, labels))
    squeezed = "".join(unicodedata.normalize("NFKC", joined).split()).casefold()
    keys = [key.lstrip("0") for key in squeezed.split("\0")]
    if len(keys) != len(labels):  # a label holds a null character itself
        return []
    if len(unique := set(keys)) == len(keys) and unique.isdisjoint(_TOTALS):
        return []
    counts, alike = Counter(keys), defaultdict(list)
    for key, label in zip(keys, labels, strict=True):
        if counts[key] > 1 or key in _TOTALS:
            alike[key].append(label)
    notes = []
    if twins := [group for group in alike.values() if len(group) > 1]:
        groups = listing(" and ".join(map(repr, group)) for group in twins)
        text = (
            f"Ids in {name!r} that differ only in case or padding are kept apart: {groups}. If "
            "they are the same, spell them alike."
        )
        notes.append(Note(Code.UNIT_LABELS, text, column=str(name), alike=first_few(chain(*twins))))
    if totals := [label for key in _TOTALS for label in alike.get(key, ())]:
        named = listing(map(repr, totals))
        text = f"{named} in {name!r} is kept as a unit. If it sums others, drop it."
        notes.append(Note(Code.UNIT_LABELS, text, column=str(name), totals=first_few(totals)))
    return notes


def sort_labels(
    values: np.ndarray | list[object], name: Hashable
) -> tuple[pd.Index, np.ndarray, list[Note]]:
    """Sorted labels, each value's position among them, and notes on look-alike labels."""
    kinds = {int} if isinstance(values, np.ndarray) else set(map(type, values))
    if all(issubclass(kind, numbers.Real) for kind in kinds):
        array = np.array(values)
        if array.dtype.kind == "i" and (array[1:] > array[:-1]).all():
            return pd.Index(array, name=name), np.arange(len(array)), []
        if array.dtype.kind == "f" and (np.abs(array) < 2**53).all() and not (array % 1).any():
            array = array.astype(int)
        labels, positions = np.unique(array, return_inverse=True)
        return pd.Index(labels, name=name), positions, []

    tidied: Sequence[object]
    ordered: Sequence[object]
    if kinds == {str}:  # the order of the other branch, found more quickly
        tidied = texts = [str(value).strip() for value in values]
        ordered = sorted(dict.fromkeys(texts))
    else:
        tidied = [tidy(value) for value in values]
        ordered = sorted(set(tidied), key=lambda label: (str(label), type(label).__name__))
    notes = []
    if len(ordered) < len(values):
        padded = [a for a, b in zip(values, tidied, strict=True) if a != b]
        named = listing(map(repr, padded))
        text = f"Ids in {name!r} that differ only in spaces were joined: {named}."
        notes.append(Note(Code.UNIT_LABELS, text, column=str(name), joined=first_few(padded)))
    notes += _look_alike_notes(ordered, name)
    index = pd.Index(ordered, name=name, tupleize_cols=False)
    if ordered == tidied:
        return index, np.arange(len(ordered)), notes
    rank = {label: at for at, label in enumerate(ordered)}
    return index, np.array([rank[label] for label in tidied]), notes


def category_labels(column: pd.Series, source: Provenance) -> list[str] | None:
    """The labels of a column that is a category, or None if it is meant as numbers.

    A category is a Stata, SPSS or R variable all of whose values are labelled, or a column of
    words with no number among them; numbers with a stray word are a mistake, not a category.
    Labels come in the order of their codes or levels, or else sorted. They are stripped of
    spaces, and a cell that matches none of them is missing.
    """
    if column.dtype.kind != "O":
        return None
    if isinstance(levels := getattr(column.dtype, "categories", None), pd.IntervalIndex):
        return [str(each) for each in levels]  # from pd.cut
    values = distinct(column)[1]
    words = [value for value in values if isinstance(value, str)]
    if not words or len(words) < len(values):
        return None
    has_levels = isinstance(column.dtype, pd.CategoricalDtype)
    used = set(words)
    ordered = [each for each in column.cat.categories if each in used] if has_levels else words
    labels = list(dict.fromkeys(label.strip() for label in ordered))
    if column.name in source.value_labels or (has_levels and source.program == "R"):
        return labels
    labels = [label for label in labels if label.lower() not in number_text.MISSING - {"none"}]
    text, _ = number_text.without_sign(number_text.present(pd.Series(labels, dtype=object)))
    if text.empty or number_text.any_number(text):
        return None
    return labels if has_levels else sorted(labels)
