"""The paper's figures beside ours."""

from collections.abc import Iterable
from decimal import Decimal

import pandas as pd

#: How far a simulated rate may lie from the paper's and still agree.
RATE_TOLERANCE = 0.025
UNSTATED = "The paper does not state enough of this design to repeat it exactly."


class Ledger:
    """Rows grouped by the paper's tables. The paper's values are kept as it prints them."""

    def __init__(self) -> None:
        self._rows: list[tuple[str, str, str, float, bool, str]] = []
        #: The title under which the next rows are filed.
        self.table = ""

    def add(
        self,
        quantity: str,
        paper: str,
        ours: float | None,
        why: str = "",
        within: float | None = None,
    ) -> None:
        """Agreement is to one unit of the last printed digit, unless ``within`` says otherwise.

        ``why`` is kept only if the two differ. ``ours`` is None if it cannot be computed.
        """
        if ours is None:
            agrees, ours = False, float("nan")
        elif paper.startswith("<"):
            agrees = ours < float(paper[1:])
        else:
            digit = 10.0 ** int(Decimal(paper).as_tuple().exponent) if "." in paper else 0.0
            agrees = abs(ours - float(paper)) <= (digit if within is None else within)
        row = self.table, quantity, paper, float(ours), bool(agrees), "" if agrees else why
        self._rows.append(row)

    def each(
        self,
        quantities: Iterable[str],
        paper: str,
        ours: Iterable[float | None],
        why: str = "",
        within: float | None = None,
    ) -> None:
        """Several rows, with the paper's values separated by spaces."""
        for row in zip(quantities, paper.split(), ours, strict=True):
            self.add(*row, why, within)

    def to_frame(self) -> pd.DataFrame:
        columns = ["table", "quantity", "paper", "ours", "agrees", "note"]
        return pd.DataFrame(self._rows, columns=columns)
