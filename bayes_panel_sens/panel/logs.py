"""``log=`` and ``logged=``: outcomes on the log scale, and names that suggest it."""

import re

import numpy as np

from ..errors import PanelError
from ..notes import Code, Note
from ..options import Layout
from .grid import Grid
from .table import Table

#: No measured quantity has a natural logarithm above this, which is that of 1e26.
_LARGEST_LOG = 60
_STEMS = "earn|emp|gdp|hom|inc|pop|price|rev|sale|wage"
#: Words that start as a logarithm's name does.
_NO_LOG = "logi(stic|c)|logg(er|ing)|(logins?|logged.?in|logo(n|ut|ff)?s?|lng)(?![a-z])"
_LOGGED = re.compile(rf"(?<![a-z])(?!{_NO_LOG})(log|ln)|^l_|^l({_STEMS})")
_OTHER_BASE = re.compile(r"log_?(10|2|1p)(?![0-9])|(log|ln).*\+|asinh|(?<![a-z])ihs", re.IGNORECASE)


def looks_logged(name: object) -> bool:
    """Whether a column's name suggests a logarithm, as ``lncigsale`` and ``salesLog`` do."""
    words = re.sub("(?<=[a-z])(?=[A-Z])", "_", str(name))
    return bool(_LOGGED.search(words.lower()))


def looks_unnatural(name: str) -> bool:
    """Whether a logarithm's name, such as ``log10_y``, suggests another base or a constant."""
    return bool(_OTHER_BASE.search(name))


def may_be_logged(panel: Grid) -> bool:
    """Whether the user has not said, and the outcome's name or label suggests it."""
    names = panel.outcome_name, panel.outcome_label
    return panel.logged is None and any(map(looks_logged, names))


def log_outcome(table: Table, levels: np.ndarray) -> np.ndarray:
    """The logarithm of the grid of ``levels``, or each cell's mean logarithm if it has many rows.

    A value that has none gives minus infinity, which ``check_logs`` refuses if the cell is kept.
    """
    with np.errstate(divide="ignore"):
        if table.row_weights is None:
            return np.log(np.maximum(levels, 0))
        return table.means(np.log(np.maximum(table.by_row(table.layout.outcome, "outcome")[1], 0)))


def notes_on_name(column: str, layout: Layout) -> list[Note]:
    """For ``log=True`` on a column that may be a logarithm already."""
    if not (layout.log and layout.logged is None and looks_logged(column)):
        return []
    text = (
        f"log=True takes the logarithm of {column!r}, whose name looks like one already. If it is, "
        "give logged=True in place of log=True."
    )
    return [Note(Code.READ_AS, text, column=column)]


def check_logs(panel: Grid, column: str) -> None:
    """Refuses an outcome that has no logarithm, or that cannot be one."""
    if (undefined := np.isneginf(panel.outcome)).any():
        raise PanelError(
            f"log=True needs a positive outcome, and {column!r} is zero or negative in "
            f"{panel.name_cells(undefined)}. Analyse it in levels: leave out log=, and give "
            "analyze lift=True (--lift) for the percent and the total. Dropping those cells would "
            "select on the outcome, and with log(1 + y) the effect depends on the units."
        )
    if panel.logged and (largest := np.nanmax(np.abs(panel.outcome))) > _LARGEST_LOG:
        raise PanelError(
            f"{panel.outcome_name!r} reaches {largest:,.4g} in size, which is too large for a "
            "natural logarithm. If it is in levels, give log=True (--log) in place of logged=True. "
            "If it is 100 times a logarithm, divide it by 100."
        )
