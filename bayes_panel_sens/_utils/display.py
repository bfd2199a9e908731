"""How results show themselves in a terminal and in a notebook."""

import html
import math
import re
import textwrap

import pandas as pd

from .keywords import with_hints

PAPER = (
    'Nakakita and Hoshino, "Bayesian Robustness Values for Modern Causal Panel Estimators via '
    'Riesz Representations"'
)
_LARGEST_P = 0.999
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot drive the terminal."""
    return _CONTROL.sub(lambda match: ascii(match.group())[1:-1], text)


def number(value: float | None, digits: int = 4) -> str:
    """A number to a few significant digits, with an exponent only when it is extreme."""
    if value is None or value != value:
        return "n/a"
    if 10**digits <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def given_number(value: float) -> str:
    """A number that the user chose, with all the digits that were typed."""
    was_typed = float(f"{value:.12g}") == value
    return f"{value + 0.0:,.{12 if was_typed else 8}g}"


def number_in(value: float, interval: tuple[float, float] | None, digits: int = 4) -> str:
    """A number to so many digits, or as many more as a narrow interval around it needs."""
    width = interval[1] - interval[0] if interval else math.inf
    in_widths = abs(value) / width if width > 0 else 0.0
    return number(value, digits + int(math.log10(min(max(in_widths, 1), 1e11))))


def span_text(interval: tuple[float, float], digits: int = 4) -> str:
    return " to ".join(number_in(end, interval, digits) for end in interval)


def first_words(text: str, most: int) -> str:
    words = text.split()
    return text if len(words) <= most else f"{' '.join(words[:most])} ... (in full below)"


def capitalised(text: str) -> str:
    """With a capital, unless its first word has one elsewhere, as ``pH`` does."""
    return text[:1].upper() + text[1:] if text.partition(" ")[0].islower() else text


def percent(share: float) -> str:
    """A share as a percentage that never rounds to a false 0% or 100%."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.999 < share < 1:
        return "over 99.9%"
    return f"{share:.1%}"


def p_value(p: float) -> str:
    """Such as ``0.051``, with no false 0 or 1."""
    if p < 0.001:
        return "< 0.001"
    if p > _LARGEST_P:
        return f"> {_LARGEST_P}"
    return f"{p:.3f}" if p > 0.99 else f"{p:.2g}"


def p_text(p: float) -> str:
    """Such as ``p = 0.051``."""
    if p > _LARGEST_P:
        return "the largest possible p-value" if p == 1 else "a p-value near one"
    value = p_value(p)
    return f"p = {value}" if value[0].isdigit() else f"p {value}"


def level_text(share: float) -> str:
    """A chosen level, such as ``95%`` or ``2.5%``."""
    return f"{100 * share:.6g}%"


def label_text(label: object) -> str:
    """A unit's or a period's label; a date without its midnight."""
    return str(label).removesuffix(" 00:00:00")


def cell_text(value: object) -> str:
    """One table cell as text."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or isinstance(value, float):
        return number(value)
    return label_text(value)


def _numbers_rows(index: pd.Index) -> bool:
    """Whether it only numbers the rows, perhaps of a table that was since filtered or sorted.

    Unnamed whole numbers are taken for labels if some are negative, or if all could be years.
    """
    if index.nlevels > 1 or index.name is not None:
        return False
    if index.empty:
        return True
    if index.inferred_type != "integer":
        return False
    return index.min() >= 0 and not 1800 <= index.min() <= index.max() <= 2200


def with_row_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """A table with its index as ordinary columns, unless that only numbers the rows."""
    if _numbers_rows(frame.index):
        return frame
    names = ["" if name is None else name for name in frame.index.names]
    return frame.reset_index(names=names, allow_duplicates=True)


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """A table with every cell as text and its row labels as ordinary columns."""
    table = with_row_labels(frame).astype(object)
    text = table.map(cell_text)
    for at in range(table.shape[1] - frame.shape[1]):  # rounding would make 2001.25 into 2001
        text.iloc[:, at] = [
            f"{label:.12g}" if isinstance(label, float) and label == label else cell_text(label)
            for label in table.iloc[:, at]
        ]
    return text


class Result:
    """Gives a result with ``describe`` and ``to_frame`` its text and notebook forms."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("bayes_panel_sens."):  # users meet these without naming them
            with_hints(cls, cls.__module__)

    def describe(self) -> str:
        """The result in plain sentences."""
        raise NotImplementedError

    def to_frame(self) -> pd.DataFrame:
        """The result as a tidy data frame."""
        raise NotImplementedError

    def for_readers(self) -> pd.DataFrame:
        """``to_frame`` for a typeset table, where columns of the data go by their labels."""
        return self.to_frame()

    def __getstate__(self) -> dict[str, object]:
        """A PyMC model cannot be pickled, and is built again when it is asked for."""
        return {name: value for name, value in vars(self).items() if name != "model"}

    def _shown(self) -> pd.DataFrame | None:
        return None

    def __repr__(self) -> str:
        parts = [textwrap.fill(line, 100) for line in self.describe().splitlines()]
        table = self._shown()
        if table is not None and len(table):
            parts += ["", as_text(table).to_string(index=False, max_rows=40)]
        return printable("\n".join(parts))

    def _repr_html_(self) -> str:
        parts = [f"<p>{html.escape(line)}</p>" for line in self.describe().splitlines()]
        table = self._shown()
        if table is not None and len(table):
            parts.append(as_text(table).to_html(index=False, max_rows=40, border=0))
        # The classes stop MathJax from reading dollar signs in labels as formulas.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
