"""The ``Comparison``, and ``load``, which opens a saved one or a saved analysis."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from .._utils.display import Result
from ..analysis import Analysis
from ..errors import nearest
from ..io import saved, saved_comparison
from ..io.files import write_whole
from ..report import comparison_forms as forms
from ..report import tables
from ..report.comparison import Table
from ..results import Compared

_Path = str | os.PathLike[str]


def _written(text: str, path: _Path | None) -> str:
    if path is not None:
        write_whole(Path(path).expanduser(), text.encode())
    return text


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Compared, Result, Mapping[str, Analysis]):
    """Several analyses as one table, with a column for each. Print it, or call ``to_latex``.

    It maps the name of each column that has an analysis to that ``Analysis``, so ``list(table)``
    leaves out failed columns, and ``table[name]`` has a column's whole verdict and notes. A method
    that returns text writes it to a ``path`` too, if you give one. ``plots.forest`` draws it.

    Attributes
    ----------
    columns : mapping
        Every column in order: its analysis, or why it has none.
    title : str

    Notes
    -----
    The first four groups of rows are those of the verdict: see ``Analysis.describe``. A row that no
    column has is left out, and ``table[name].skipped`` explains a missing posterior or test.

    - *Pr(above 0)* is for the same side in every column. It reads "below" if all columns lean that
      way.
    - *In percent* appears for a logged outcome, or with ``lift=True``. The unrounded table adds its
      interval, and ``table[name].lift`` has the total.
    - *Its equal strength* is the partial R² that, on both sides, has the same bias bound as the
      strongest covariate. Compare it with the robustness values.
    - *Fixed effects* are those that cannot move the estimate, whether the estimator absorbs them or
      differences them out.
    - *Clusters* are those of the standard error. "As fitted", here or in another row, means that
      another package's result does not say.
    - *Treated units* are those on which the estimate rests.
    - *Footnotes* briefly give whatever qualifies a column: a doubtful interval, a failed check,
      negative weights, no allowance for selection, lost data, or a different level, null or
      assumption.

    Each interval is for its column alone, with no allowance for multiple comparisons. To ask
    whether two subgroups differ, use ``difference``.
    """

    columns: Mapping[str, Analysis | str]

    def __getitem__(self, name: str) -> Analysis:
        if name not in self.columns:
            raise KeyError(f"There is no column {name!r}. {nearest(name, self.columns)}")
        if isinstance(column := self.columns[name], str):
            raise KeyError(f"The column {name!r} failed. {column}")
        return column

    def __iter__(self) -> Iterator[str]:
        return (name for name, each in self.columns.items() if not isinstance(each, str))

    def __len__(self) -> int:
        return len(self.columns) - len(self.failures)

    @property
    def failures(self) -> dict[str, str]:
        """The columns that have no analysis, each with the reason."""
        return {name: each for name, each in self.columns.items() if isinstance(each, str)}

    def describe(self) -> str:
        """The table and its footnotes, as plain text."""
        return forms.for_terminal(Table(self))

    def to_frame(self, *, rounded: bool = True) -> pd.DataFrame:
        """The table as it is printed, with each column's footnotes in the last row.

        With ``rounded=False``, a row for each analysis, and its numbers in full.
        """
        return Table(self).as_text() if rounded else Table(self).as_numbers()

    def to_dict(self) -> dict[str, Any]:
        """Each column's name, footnotes and ``Analysis.to_dict``, which strict JSON can hold."""
        return Table(self).as_dict()

    def to_csv(self, path: _Path | None = None, *, rounded: bool = False) -> str:
        """``to_frame`` as CSV, by default with the numbers in full."""
        return _written(tables.to_csv(self.to_frame(rounded=rounded)), path)

    def to_markdown(self, path: _Path | None = None) -> str:
        """A pipe table, then its footnotes."""
        return _written(forms.markdown(Table(self)), path)

    def to_latex(
        self, path: _Path | None = None, *, standalone: bool = False, unicode: bool = False
    ) -> str:
        """The table and its footnotes, as wide as the line. It needs array, booktabs and graphicx.

        Over five columns, or fewer with long numbers, are split among several ``tabular``, and one
        that is taller than the page shrinks. There is no float, so a page can break between them.
        For a caption, put a table that fits one page in a ``table`` environment. The keywords are
        ``tables.to_latex``'s.
        """
        return _written(forms.latex(Table(self), standalone, unicode), path)

    def to_html(self, path: _Path | None = None) -> str:
        """The self-contained report, with the forest plot and each column's verdict."""
        return _written(forms.page(Table(self)), path)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write ``comparison.json`` and every analysis into the folder ``path``, for ``load``.

        Each column is saved as by ``Analysis.save``, with its panel, and failed columns keep their
        reasons. An earlier save there is replaced only once the new one is whole. A folder holds an
        analysis or a comparison, never both.
        """
        return saved_comparison.save(self, path)

    def _repr_html_(self) -> str:
        return forms.for_notebook(Table(self))

    def __repr__(self) -> str:
        return self.describe()


# With Comparison in place of Any, type checkers would refuse load(path).fit.
def load(path: str | os.PathLike[str]) -> Analysis | Any:
    """Open the ``Analysis`` or the ``Comparison`` in a folder that ``save`` or ``--out`` wrote.

    Nothing is recomputed and no code is run from the files. A type checker takes the result for
    an analysis, until ``isinstance`` says that it is a comparison.

    Raises
    ------
    PanelError
        If the save is missing, damaged, or in a newer format than this release reads.
    """
    if not saved.is_comparison(place := Path(path).expanduser()):
        return Analysis(**vars(saved.load(place)))
    table = saved_comparison.load(place)
    columns = {
        name: each if isinstance(each, str) else Analysis(**vars(each))
        for name, each in table.columns.items()
    }
    return Comparison(columns, table.title)
