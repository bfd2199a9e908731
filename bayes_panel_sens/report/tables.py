"""Any result or data frame as LaTeX, Markdown or CSV, with users' labels kept as text.

An index is kept unless it only numbers the rows. An unnamed index of whole numbers counts as row
numbers, unless some are negative or all lie between 1800 and 2200. Name an index to be sure that it
is kept.
"""

import re
import unicodedata

import pandas as pd

from .._utils.display import Result, as_text, label_text, printable, with_row_labels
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
#: A column of text is wrapped if some cell has more characters than this.
_LONGEST_LINE = 45
# In ems of 10 points: a wrapped column, the text on A4 paper, and the most that a PDF can hold.
_WRAPPED, _A4, _WIDEST = 24, 48, 1400
#: The ems that an article's line has left beside a wrapped column of a ``tabular``.
_BESIDE_WRAPPED = 13


def _frame(result: object) -> pd.DataFrame:
    if isinstance(result, pd.DataFrame):
        return result
    if isinstance(result, pd.Series) and result.index.tolist() != list(range(len(result))):
        names = ["" if name is None else name for name in result.index.names]
        return result.to_frame().rename_axis(index=names)  # any other index is its labels
    if not hasattr(result, "to_frame"):
        raise TypeError(f"Expected a result or a data frame, not {type(result).__name__}.")
    return result.to_frame()


def one_line(text: str) -> str:
    return printable(" ".join(text.split()))


def text_grid(result: Result | pd.DataFrame | pd.Series) -> tuple[list[list[str]], list[bool]]:
    """The header and rows as one-line text, and which columns are numbers."""
    table = as_text(result.for_readers() if isinstance(result, Result) else _frame(result))
    names = [name if table.columns.nlevels > 1 else [name] for name in table.columns]
    rows = [[" ".join(map(label_text, name)) for name in names], *table.to_numpy().tolist()]
    rows = [list(map(one_line, row)) for row in rows]
    return rows, [all(map(_NUMBER.fullmatch, column[1:])) for column in zip(*rows, strict=True)]


def latex_text(text: str, unicode: bool, lost: set[str]) -> str:
    """Escaped. ``lost`` gains the characters that pdfLaTeX cannot set."""
    if all(map(_NUMBER.fullmatch, text.split(" to "))):
        return re.sub("(^| )-", r"\1$-$", text)
    parts, text = [], re.sub(r"(?<![^ (])-(?=\d)", "\u2212", text)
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


def warn_of_lost(lost: set[str]) -> None:
    if lost:
        text = f"pdfLaTeX cannot set {listing(sorted(lost))}. For XeLaTeX, pass unicode=True."
        warn([Note(Code.LABELS_CHANGED, text, characters=tuple(sorted(lost)))])


def ems(latex: str) -> float:
    """At least the width that this text takes."""
    text = re.sub(r"\\[a-zA-Z]+", "W", latex)
    text = re.sub(r"[\\{}$]", "", text)
    narrow = len(re.findall("[ .,:;()fijlrt]", text))
    usual = len(re.findall("[0-9a-eghknopqsuvxyz_]", text))
    return 0.4 * narrow + 0.56 * usual + 1.1 * (len(text) - narrow - usual)


def latex_row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _tabular(rows: list[list[str]], kinds: list[str]) -> list[str]:
    if kinds == ["l", "p"] and max(ems(row[0]) for row in rows) > _BESIDE_WRAPPED:
        kinds = ["p", "p"]
    room = 0.9 if set(kinds) == {"p"} else 0.55  # the share of the line for wrapped columns
    wrapped = rf"p{{{room / max(kinds.count('p'), 1):.2f}\linewidth}}"
    layout = "".join(wrapped if kind == "p" else kind for kind in kinds)
    head, *body = map(latex_row, rows)
    start = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", head, r"\midrule"]
    return [*start, *body, r"\bottomrule", r"\end{tabular}"]


def _document(rows: list[list[str]], kinds: list[str]) -> list[str]:
    """The paper widens to hold the table, which runs over pages under a repeated header.

    Columns have fixed widths, or else the header would line up with them only on a second run.
    """
    layout, width = "", 0.0
    for kind, column in zip(kinds, zip(*rows, strict=True), strict=True):
        unbroken = " ".join(column).split() if kind == "p" else column
        size = max(_WRAPPED if kind == "p" else 1, *map(ems, set(unbroken)))
        layout += f"{'R' if kind == 'r' else 'L'}{{{size + 0.05:.1f}em}}"
        width += size + 1.3  # with the space between columns
    if width > _WIDEST:
        raise ValueError(
            f"These {len(kinds):,} columns are too wide for any page. Keep fewer, transpose the "
            "table, or use to_csv."
        )
    paper = "a4paper" if width <= _A4 else f"paperwidth={10 * width + 114:.0f}pt,paperheight=297mm"
    head, *body = map(latex_row, rows)
    return [
        r"\documentclass{article}",
        rf"\usepackage[{paper},margin=2cm]{{geometry}}",
        r"\usepackage{array,booktabs,longtable}",
        r"\newcolumntype{L}[1]{>{\raggedright\arraybackslash}p{#1}}",
        r"\newcolumntype{R}[1]{>{\raggedleft\arraybackslash}p{#1}}",
        r"\begin{document}",
        rf"\begin{{longtable}}{{{layout}}}",
        *(r"\toprule", head, r"\midrule", r"\endhead", r"\bottomrule", r"\endfoot"),
        *body,
        r"\end{longtable}",
        r"\end{document}",
    ]


def to_latex(
    result: Result | pd.DataFrame | pd.Series, *, standalone: bool = False, unicode: bool = False
) -> str:
    """A ``tabular`` for the booktabs package; with ``standalone``, a document that it fits.

    The document's page widens to hold the table, and a long table runs over pages under a repeated
    header. It needs the geometry, array, booktabs and longtable packages.

    Characters that pdfLaTeX cannot set become their code points, with a warning. For XeLaTeX
    or LuaLaTeX, ``unicode=True`` keeps them.
    """
    if isinstance(result, Result) and hasattr(result, "to_latex"):  # a comparison has its own form
        return result.to_latex(standalone=standalone, unicode=unicode)
    rows, numeric = text_grid(result)
    kinds = [
        "r" if is_number else "l" if max(map(len, column)) <= _LONGEST_LINE else "p"
        for is_number, column in zip(numeric, zip(*rows, strict=True), strict=True)
    ]
    lost: set[str] = set()
    rows = [[latex_text(cell, unicode, lost) for cell in row] for row in rows]
    warn_of_lost(lost)
    return "\n".join((_document if standalone else _tabular)(rows, kinds)) + "\n"


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~#!@^])", r"\\\1", text)


def to_markdown(result: Result | pd.DataFrame | pd.Series) -> str:
    """A pipe table."""
    if isinstance(result, Result) and hasattr(result, "to_markdown"):
        return result.to_markdown()
    rows, numeric = text_grid(result)
    rows = [list(map(markdown_text, row)) for row in rows]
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
    if isinstance(result, Result) and hasattr(result, "to_csv"):
        return result.to_csv()
    frame = with_row_labels(_frame(result)).astype(object).map(_inert).rename(columns=_inert)
    # Rows end in a character of their own at first, so that a carriage return is quoted too.
    return frame.to_csv(index=False, lineterminator="\r\ue000\n").replace("\r\ue000\n", "\n")
