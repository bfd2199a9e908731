"""How concentrated weights inflate a representer."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import check_count
from ..fitting.inference import checked_seed
from ..numerics.checks import checked_array
from ..options import Seed
from ..panel.columns import as_list


def weight_concentration(
    concentrations: Sequence[float] = (0.1, 0.3, 1, 3, 10, 20),
    replications: int = 10_000,
    *,
    donors: int = 38,
    periods: int = 19,
    seed: Seed = 0,
) -> pd.DataFrame:
    """The effective share of donor x period cells under Dirichlet unit and time weights."""
    for name, value in (("replications", replications), ("donors", donors), ("periods", periods)):
        check_count(name, value, 2)
    rng, rows = np.random.default_rng(checked_seed(seed)), []
    for each in checked_array("concentrations", as_list(concentrations), "positive"):
        share = np.ones(replications)
        for size in (donors, periods):
            share /= size * (rng.dirichlet(np.full(size, each), replications) ** 2).sum(axis=1)
        spread = 0.5 / replications**0.5  # one binomial standard error in the median's rank
        p10, below, median, above, p90 = np.quantile(
            share, [0.1, 0.5 - spread, 0.5, 0.5 + spread, 0.9]
        )
        rows.append([each, median, (above - below) / 2, p10, p90, 1 / median])
    columns = ["concentration", "support_share", "support_share_mcse", "p10", "p90", "inflation"]
    return pd.DataFrame(rows, columns=columns)
