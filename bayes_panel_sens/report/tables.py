"""Any result or data frame as LaTeX, Markdown or CSV, with users' labels kept as text."""

import re
import unicodedata

import pandas as pd

from .._utils.display import Result, as_text, printable
from ..errors import listing, warn
from ..notes import Code, Note

__all__ = ["to_csv", "to_latex", "to_markdown"]

_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after a row's end, these would be its arguments
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    '"': "''", "-": "-{}", "\u00b2": r"\textsuperscript{2}", "\u2713": r"$\surd$",
    "\u2265": r"$\geq$", "\u2264": r"$\leq$", "\u2212": "$-$", "\u20ac": r"\texteuro{}",
}  # fmt: skip
#: Beyond accented Latin letters, what pdfLaTeX sets with no extra package.
_SETTABLE = "ßæÆøØœŒłŁ£§°±\u0131\u00d7\u2013\u2014\u2018\u2019\u201c\u201d"
_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u",
    "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d",
    "\u0327": "c",
}  # fmt: skip
_NUMBER = re.compile(r"-?[\d,]*\.?\d+(e[+-]\d+)?|n/a|-?inf")


def _frame(result: object) -> pd.DataFrame:
    if isinstance(result, pd.DataFrame):
        return result
    if not hasattr(result, "to_frame"):
        raise TypeError(f"Expected a result or a data frame, not {type(result).__name__}.")
    return result.to_frame()


def text_grid(result: Result | pd.DataFrame | pd.Series) -> tuple[list[list[str]], list[bool]]:
    """The header and rows as one-line text, and which columns are numbers."""
    table = as_text(_frame(result))
    rows = [list(map(str, table.columns)), *table.to_numpy().tolist()]
    rows = [[printable(" ".join(cell.split())) for cell in row] for row in rows]
    return rows, [all(map(_NUMBER.fullmatch, column[1:])) for column in zip(*rows, strict=True)]


def _latex(text: str, unicode: bool, lost: set[str]) -> str:
    if all(map(_NUMBER.fullmatch, text.split(" to "))):
        return re.sub("(^| )-", r"\1$-$", text)
    parts = []
    for mark in unicodedata.normalize("NFC", text):
        base, *accents = list(unicodedata.normalize("NFD", mark))
        if mark in _LATEX or mark.isascii() or unicode or mark in _SETTABLE:
            parts.append(_LATEX.get(mark, mark))
        elif base.isascii() and base.isalpha() and set(accents) <= set(_ACCENTS):
            for accent in accents:
                base = f"\\{_ACCENTS[accent]}{{{base}}}"
            parts.append(base)
        else:
            lost.add(mark)
            parts.append(f"(U+{ord(mark):04X})")
    return "".join(parts)


def to_latex(
    result: Result | pd.DataFrame | pd.Series, *, standalone: bool = False, unicode: bool = False
) -> str:
    """A ``tabular`` for the booktabs package; with ``standalone``, a whole document.

    Characters that pdfLaTeX cannot set become their code points, with a warning. For XeLaTeX
    or LuaLaTeX, ``unicode=True`` keeps them.
    """
    rows, numeric = text_grid(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    wide = sum(width > 45 for width in widths)
    layout = "".join(
        "r" if is_number else "l" if width <= 45 else f"p{{{0.55 / wide:.2f}\\linewidth}}"
        for is_number, width in zip(numeric, widths, strict=True)
    )
    lost: set[str] = set()
    head, *body = (" & ".join(_latex(cell, unicode, lost) for cell in row) + r" \\" for row in rows)
    if lost:
        text = f"pdfLaTeX cannot set {listing(sorted(lost))}. For XeLaTeX, pass unicode=True."
        warn([Note(Code.LABELS_CHANGED, text, characters=tuple(sorted(lost)))])
    lines = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", head, r"\midrule", *body]
    lines += [r"\bottomrule", r"\end{tabular}"]
    if standalone:
        start = [r"\documentclass{article}", r"\usepackage{booktabs}", r"\begin{document}"]
        lines = [*start, *lines, r"\end{document}"]
    return "\n".join(lines) + "\n"


def to_markdown(result: Result | pd.DataFrame | pd.Series) -> str:
    """A pipe table."""
    rows, numeric = text_grid(result)
    rows = [[re.sub(r"([\\`*_\[\]<>|$&~#!@^])", r"\\\1", cell) for cell in row] for row in rows]
    rows.insert(1, ["---:" if is_number else "---" for is_number in numeric])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


#: Where a spreadsheet could start a cell, with either separator, and find a formula.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[ "]*[=+\-@])|^(?=[\t\r])""")


def _inert(value: object) -> object:
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return _FORMULA.sub(r"\1'", value)


def to_csv(result: Result | pd.DataFrame | pd.Series) -> str:
    """CSV at full precision. Text that a spreadsheet would run gets a leading ``'``."""
    frame = _frame(result)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    frame = frame.astype(object).map(_inert).rename(columns=_inert)
    # Rows end in a character of their own at first, so that a carriage return is quoted too.
    return frame.to_csv(index=False, lineterminator="\r\ue000\n").replace("\r\ue000\n", "\n")
