"""What all readers share: the user's request, the table read, and the choice among several."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from ..errors import PanelError, counted, listing, nearest
from ..notes import Code, Note
from ..options import DecimalMark
from ..panel.columns import has_names
from ..panel.labels import first_few
from ..panel.provenance import Provenance
from .limits import TooLargeError


@dataclass(frozen=True)
class Request:
    """The options of ``read_table``."""

    sheet: str | int | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    header: int | None = None
    missing: tuple[str, ...] = ()
    needs: tuple[Hashable, ...] = ()


class Table(NamedTuple):
    frame: pd.DataFrame
    source: Provenance


def skipped_note(
    what: str, count: int, noun: str, detail: str = "", items: Iterable[str] = ()
) -> Note:
    """A note on parts of a file that hold no data. ``what`` tells code which kind they are."""
    shown = first_few(items)
    text = f"Skipped {counted(count, noun)} {detail}".rstrip()
    if shown:
        text += f": {listing(map(repr, shown), count)}"
    return Note(Code.SKIPPED, f"{text}.", what=what, count=count, items=shown)


def by_name(names: list[str], wanted: str | int, holder: str, noun: str) -> str:
    """The name that ``sheet=`` gives, or the one at that position."""
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    if str(wanted) not in names:
        raise PanelError(f"The {holder} has no {noun} {wanted!r}. {nearest(wanted, names)}")
    return str(wanted)


def several_error(names: Iterable[str], holder: str, noun: str) -> PanelError:
    return PanelError(
        f"The {holder} has several {noun}s ({listing(map(repr, names))}). Choose one with "
        "sheet= (--sheet)."
    )


def choose(
    readers: Mapping[str, Callable[[], Table]], request: Request, holder: str, noun: str
) -> Table:
    """The only table there is, or the only one with the columns that are needed."""
    if not readers:
        raise PanelError(f"The {holder} holds no table.")
    if len(readers) == 1:
        return next(iter(readers.values()))()
    chosen = None
    fitting, reasons = [], []
    for name, read in readers.items():
        try:
            table = read()
        except TooLargeError:
            raise
        except PanelError as error:
            reasons.append(f"{name!r} cannot be read: {error}")
            continue
        if has_names([*table.frame.columns, *table.frame.index.names], request.needs):
            chosen = table
            fitting.append(name)
    needed = listing(map(repr, request.needs))
    if chosen is None:
        lack = f"has the columns {needed}" if request.needs else "is a table"
        problem = f"No {noun} of the {holder} ({listing(map(repr, readers))}) {lack}."
        raise PanelError(" ".join([problem, "Choose one with sheet= (--sheet).", *reasons[:3]]))
    if len(fitting) > 1:
        raise several_error(fitting, holder, noun)
    others = [name for name in readers if name != fitting[0]]
    why = f"with the columns {needed}" if request.needs else "that is a table"
    text = (
        f"Read {fitting[0]!r}, the only readable {noun} {why}, and skipped "
        f"{counted(len(others), 'other')}: {listing(map(repr, others))}."
    )
    what, items = f"other {noun}s", first_few(others)
    note = Note(Code.SKIPPED, text, what=what, count=len(others), items=items, chosen=fitting[0])
    chosen.source.notes.insert(0, note)
    return chosen
