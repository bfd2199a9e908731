"""What a peer's result keeps of its table, from which ``compare`` builds its panel."""

import re
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ...errors import PanelError, counted, name_key
from ...notes import Code, Exclusion, Reason, excluded
from ...panel.columns import has_names
from ...panel.core import Panel
from .diff_diff_design import recorded_input
from .matching import Rows
from .results import READERS, package_of

PACKAGES = (*READERS, "diff_diff", "pysyncon")
_LOG = re.compile(r"(?:np\.|numpy\.)?log\((\w+)\)")


class KeptData(NamedTuple):
    """The fit's rows and the name of its outcome among them. Both are None if it keeps none."""

    table: pd.DataFrame | None = None
    outcome: str | None = None

    @property
    def logarithm_of(self) -> str | None:
        """The column ``y``, if the outcome is ``log(y)`` in a formula."""
        found = _LOG.fullmatch(self.outcome or "")
        is_column = found and self.table is not None and found[1] in self.table.columns
        return found[1] if found and is_column else None


def kept_data(result: Any, data: pd.DataFrame | None) -> KeptData:
    """A regression's table gains its computed outcome and regressors, as columns."""
    package = package_of(result)
    if package in READERS:
        peer = READERS[package](result, data)
        names = [*peer.data.columns, *peer.data.index.names]
        # Of a formula's terms, such as hundreds of dummies, only plain names can be meant.
        terms = {
            name: values.to_numpy()
            for name, values in peer.design.items()
            if ("[" not in name or peer.data.columns.empty) and not has_names(names, [name])
        }
        columns = pd.DataFrame(terms | {peer.outcome_name: peer.outcome}, peer.data.index)
        others = peer.data.drop(columns=peer.outcome_name, errors="ignore")
        return KeptData(pd.concat([others, columns], axis=1), peer.outcome_name)
    if (prepared := getattr(result, "dataprep", None)) is not None:
        return KeptData(prepared.foo, prepared.dependent)
    recorded = recorded_input(result)
    if recorded.get("df") is None or "outcome" not in recorded:
        return KeptData()
    return KeptData(recorded["df"], recorded["outcome"])


def with_kept_outcome(panel: Panel, kept: KeptData, unit: Any, time: Any) -> Panel:
    """The panel with the fit's outcome, if that has another name and other values."""
    if kept.table is None or name_key(kept.outcome) == name_key(panel.outcome_name):
        return panel
    rows, values = Rows(panel, kept.table, unit, time), kept.table[kept.outcome].to_numpy(float)
    if not rows.other_outcome(values):
        return panel
    if not rows.matched.all() or panel.row_counts is not None:
        raise PanelError(
            f"Its outcome is {kept.outcome}, and the panel of {panel.outcome_name} does not have "
            "the same rows. Give a panel for each outcome, or name the columns in place of panel=."
        )
    outcome = rows.means(values[rows.matched])
    name = f"log({kept.logarithm_of})" if kept.logarithm_of else str(kept.outcome)
    labels = {key: text for key, text in panel.labels.items() if key != "outcome"}
    if label := labels.get(kept.logarithm_of or name):
        labels["outcome"] = label
    unused = panel.observed & np.isnan(outcome)
    return replace(
        panel,
        outcome=np.where(unused, panel.outcome, outcome),  # the fit's sample leaves those out
        outcome_name=name,
        logged=True if kept.logarithm_of else None,
        labels=labels,
        covariates={key: each for key, each in panel.covariates.items() if key != name},
    )


def of_fitted_rows(panel: Panel) -> Panel:
    """A panel made of a fit's own rows. Its gaps may have an outcome, and lack a covariate."""
    notes = []
    for note in panel.notes:
        if note.code is Code.OUTCOME_MISSING:
            count = cast(int, note.values["count"])
            text = f"The fit has no row for {counted(count, 'cell')} of the panel."
            note = excluded(text, Exclusion("cells", count, Reason.UNUSED_BY_PEER))
        notes.append(note)
    return replace(panel, notes=tuple(notes))
