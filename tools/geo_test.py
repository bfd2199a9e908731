"""Simulates the geo test that the guide analyses, and writes it into the package's data.

A campaign lifts sales by 6% for eight weeks in 12 of 60 markets. Larger markets are likelier to be
chosen, and a holiday lifts every market from the same week on.
"""

import numpy as np
import pandas as pd

import bayes_panel_sens as bps

MARKETS, WEEKS, START, LIFT = 60, 48, 40, 0.06

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    size = np.exp(rng.normal(9.7, 0.9, MARKETS))
    chosen = rng.choice(MARKETS, 12, replace=False, p=size / size.sum())
    noise = rng.normal(0, 0.03, (MARKETS, WEEKS))
    for week in range(1, WEEKS):
        noise[:, week] += 0.5 * noise[:, week - 1]
    is_late = np.arange(WEEKS) >= START
    season = 1 + 0.1 * np.sin(np.arange(WEEKS) / 6) + 0.25 * is_late
    campaign = np.outer(np.isin(np.arange(MARKETS), chosen), is_late)
    sales = np.outer(size, season) * np.exp(noise) * (1 + LIFT * campaign)
    columns = {
        "market": np.repeat([f"M{each:02d}" for each in range(MARKETS)], WEEKS),
        "week": np.tile(pd.date_range("2025-02-03", periods=WEEKS, freq="7D"), MARKETS),
        "sales": sales.ravel().round().astype(int),
        "ads_on": campaign.ravel().astype(int),
    }
    pd.DataFrame(columns).to_csv(bps.datasets.path("geo_test"), index=False)
