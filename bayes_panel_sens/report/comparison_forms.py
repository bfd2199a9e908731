"""A comparison laid out for a terminal, in Markdown, in LaTeX and in HTML."""

import math
import re
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from itertools import zip_longest

from .._utils.garbage import rare_collections
from ..errors import silenced
from ..results import Results
from .comparison import Table
from .html import Section, filled
from .sections import short
from .tables import ems, latex_row, latex_text, markdown_text, one_line, warn_of_lost
from .text import Report

# In characters: a terminal's line, the limits on a column, and the gap between two.
_WIDTH, _NARROWEST, _WIDEST, _GAP = 100, 13, 30, 2
#: In ems of the table's font: the narrowest line of LaTeX's standard classes, and a cell's padding.
_LINE, _PADDING = 38.5, 0.7
#: The shares of the line for the rows' labels, at least, and for one column, at most.
_LABELS, _WIDEST_COLUMN = 0.26, 0.3
_MOST_COLUMNS = 5
#: A line can break here, and the word after it can be hyphenated.
_MAY_BREAK = r"\hspace{0pt}"
_PACKAGES = r"\usepackage{array,booktabs,graphicx}"
_NO_TALLER_THAN_A_PAGE = (
    r"\noindent\ifdim\dimexpr\ht0+\dp0>0.98\textheight"
    r"\resizebox*{!}{0.98\textheight}{\usebox0}\else\usebox0\fi\par\medskip"
)
_NUMBERS = re.compile(r"[-\d\s.,e+()\[\]]+")
#: A word with syllables, which TeX can hyphenate. Any other that is too long breaks where it must.
_HYPHENATES = re.compile(r"(?!.*[^aeiouy]{5}|.*[aeiouy]{4})[A-Za-z][a-z]{,19}[\W_]?")


def _blocks(count: int, most: int) -> list[range]:
    """The columns' places, in the fewest runs of at most so many, and of like lengths."""
    size = math.ceil(count / math.ceil(count / max(most, 1)))
    return [range(at, min(at + size, count)) for at in range(0, count, size)]


def _notes(table: Table) -> list[tuple[str, str]]:
    return [(mark, one_line(text)) for text, mark in table.marks.items()]


def for_terminal(table: Table) -> str:
    rows = [["", *(f"({at})" for at in range(1, len(table.names) + 1))], ["", *table.names]]
    for heading, lines in table.groups:
        rows.append([heading, *[""] * len(table.names)])
        rows += [[f"  {label}" if heading else label, *cells] for label, cells in lines]
    labels = [row[0] for row in rows]
    columns = [[one_line(row[at + 1]) for row in rows] for at in range(len(table.names))]
    room = _WIDTH - (first := max(map(len, labels)))
    numbers = [cell for each in columns for cell in each if _NUMBERS.fullmatch(cell)]
    # Intervals take two lines, if that keeps all the columns side by side.
    least = max(_NARROWEST, *(len(word) for cell in numbers for word in cell.split()))
    if len(columns) * (least + _GAP) > room:
        least = max(least, *map(len, numbers))
    blocks = _blocks(len(columns), room // (least + _GAP))
    width = max(least, min(room // len(blocks[0]) - _GAP, _WIDEST))
    parts = []
    for block in blocks:
        wrapped = [[textwrap.wrap(cell, width) or [""] for cell in columns[at]] for at in block]
        widths = [max(len(line) for cell in each for line in cell) + _GAP for each in wrapped]
        lines_of_text = [
            "".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for text, *row in zip(labels, *wrapped, strict=True)
            for label, *cells in zip_longest([text], *row, fillvalue="")
        ]
        parts.append("\n".join(lines_of_text))
    notes = [f"{mark}. {text}" for mark, text in _notes(table)]
    parts.append("\n".join(textwrap.fill(each, _WIDTH, subsequent_indent="   ") for each in notes))
    return "\n\n".join(filter(None, [*parts, textwrap.fill(one_line(table.note), _WIDTH)]))


def markdown(table: Table) -> str:
    def row(cells: Sequence[str], frame: str = "{}") -> str:
        first, *others = (markdown_text(one_line(each)) for each in cells)
        return f"| {' | '.join([frame.format(first), *others])} |"

    text = [row(["", *table.names]), f"| --- |{' :---: |' * len(table.names)}"]
    for heading, lines in table.groups:
        text += [row([heading, *[""] * len(table.names)], "**{}**")] * bool(heading)
        text += [row([label, *cells]) for label, cells in lines]
    notes = [f"- ({mark}) {markdown_text(note)}" for mark, note in _notes(table)]
    parts = ["\n".join(text), "\n".join(notes), markdown_text(one_line(table.note))]
    return "\n\n".join(filter(None, parts)) + "\n"


# LaTeX


def _breakable(text: str, escape: Callable[[str], str], width: float) -> str:
    """Escaped, such that a line of so many ems can hold every part that cannot be broken."""
    if _NUMBERS.fullmatch(text := one_line(text)):
        signed = re.sub(r"(?<!e)-(?=\d)", "$-$", text)
        return f"{{{signed}}}" if text[0] == "[" else signed  # or a row's end would take it
    words, text = [], re.sub(r'(?<![^ (])"', "\u201c", text)
    for word in text.split(" "):
        if ems(whole := escape(word)) - 0.7 * word.count("-") <= width:  # a hyphen is narrow
            words.append(whole if not re.match(r"-\d", word) else f"$-${escape(word[1:])}")
            continue
        pieces = []
        for piece in re.findall(r"[^\W_]+[\W_]?|.", word):
            if ems(whole := escape(piece)) > width and not _HYPHENATES.fullmatch(piece):
                whole = r"\allowbreak{}".join(map(escape, piece))
            pieces.append(whole)
        words.append(_MAY_BREAK.join(pieces))
    return " ".join(words)


def _tabular(table: Table, block: range, share: float, escape: Callable[[str], str]) -> list[str]:
    """These columns, each with this share of the line."""

    def paragraph(alignment: str, part: float) -> str:
        width = rf"\dimexpr{part:.3f}\linewidth-2\tabcolsep\relax"
        return rf">{{\{alignment}\arraybackslash{_MAY_BREAK}}}p{{{width}}}"

    def row(label: str, cells: Sequence[str]) -> str:
        texts = [_breakable(cells[at], escape, share * _LINE - _PADDING) for at in block]
        return latex_row([label, *texts])

    layout = paragraph("raggedright", 0.999 - share * len(block))
    layout += f"*{{{len(block)}}}{{{paragraph('centering', share)}}}"
    text = [rf"\sbox0{{\begin{{tabular}}{{{layout}}}", r"\toprule"]
    text.append(row("", [f"({at})" for at in range(1, len(table.names) + 1)]))
    text.append(row("", list(map(short, table.names))))
    for heading, lines in table.groups:
        text.append(r"\midrule")
        if heading:
            text.append(rf"\multicolumn{{{len(block) + 1}}}{{l}}{{\emph{{{escape(heading)}}}}} \\")
        indent = r"\quad " if heading else ""
        text += [row(indent + escape(label), cells) for label, cells in lines]
    return [*text, r"\bottomrule", r"\end{tabular}}", _NO_TALLER_THAN_A_PAGE]


def latex(table: Table, standalone: bool, unicode: bool) -> str:
    """No float, so that the page can break between blocks of columns, and within the notes."""
    lost: set[str] = set()
    escape = partial(latex_text, unicode=unicode, lost=lost)
    cells = [cell for _, lines in table.groups for line in lines for cell in line.cells]
    numbers = [word for cell in cells if _NUMBERS.fullmatch(cell) for word in cell.split()]
    # A digit takes half an em, and so on average do a number's other characters.
    widest = 0.5 * max(map(len, numbers)) + _PADDING
    most = min(int((1 - _LABELS) * _LINE / widest), _MOST_COLUMNS)
    blocks = _blocks(len(table.names), most)
    share = min((1 - _LABELS) / len(blocks[0]), max(_WIDEST_COLUMN, widest / _LINE))
    text = [
        f"% Needs {_PACKAGES}",
        r"\begingroup\footnotesize\setlength{\tabcolsep}{0.3em}",
    ]
    for block in blocks:
        text += _tabular(table, block, math.floor(1000 * share) / 1000, escape)
    in_notes = partial(_breakable, escape=escape, width=_LINE / 2)
    text.append(r"\raggedright")
    text += [
        rf"({at}) {in_notes(name)}\par"
        for at, name in enumerate(table.names, start=1)
        if short(name).split() != name.split()
    ]
    text += [rf"\textsuperscript{{{mark}}}\,{in_notes(note)}\par" for mark, note in _notes(table)]
    text += [rf"\smallskip {in_notes(table.note)}\par", r"\endgroup"]
    warn_of_lost(lost)
    if standalone:
        paper = r"\usepackage[a4paper,margin=2cm]{geometry}"
        start = [r"\documentclass{article}", paper, _PACKAGES, r"\begin{document}"]
        text = [*start, *text[1:], r"\end{document}"]
    return "\n".join(text) + "\n"


# HTML


def for_notebook(table: Table) -> str:
    return filled("comparison.html", words=table, one_line=one_line)


@rare_collections()
def page(table: Table) -> str:
    """The table and its plot, then each column's verdict and notes."""
    from .plots.comparison import forest_png

    plot = Section("The intervals", closed=False)
    plot.image(
        "Each column's intervals. Each outcome has its own axis.", forest_png(table.compared)
    )
    with silenced():  # the page shows such characters, and LaTeX's form has their code points
        sections = [plot, Section("The table in LaTeX", code=latex(table, False, False))]
    for name, results in table.compared.columns.items():
        if isinstance(results, Results):
            report = Report(results)
            opening, rows, *paragraphs = report.verdict.texts()
            text = [opening, *paragraphs, f"For a paper: {report.paragraph()}"]
            sections.append(Section(one_line(name), text, report.notes, code=rows))
    values = {"words": table, "one_line": one_line, "sections": sections}
    return filled("comparison_page.html", title=table.compared.title, **values)
