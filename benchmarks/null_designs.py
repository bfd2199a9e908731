"""Sizes and coverage on awkward designs, where there is no effect and trends are parallel.

Arguments: panels for each row (400), workers (2), then words that a design's name must hold.
Noise is AR(0.5) unless a design says otherwise, beside unit and period effects.
"""

import sys
import warnings
from dataclasses import dataclass

from appendix import LEAST_COVERAGE, MOST_REJECTIONS, percent, publish
from common import np, pd
from joblib import Parallel, delayed

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code


@dataclass(frozen=True)
class Design:
    """The first units adopt at ``starts``. ``sd`` and ``weights`` have a value for each unit."""

    name: str
    estimators: tuple[str, ...]
    starts: list[int]
    controls: int
    periods: int
    sd: object = 1.0
    weights: object = None
    cluster: object = None
    rho: float = 0.5
    late: int = 0  # so many treated units enter one to three periods late
    gaps: float = 0.0
    spell: int | None = None  # every other treated unit leaves treatment after so many periods

    def panel(self, rng):
        adoption = np.array([*self.starts, *[self.periods] * self.controls])[:, None]
        elapsed = np.arange(self.periods) - adoption
        units = np.arange(len(adoption))[:, None]
        noise = self._noise(rng, elapsed.shape) * np.reshape(self.sd, (-1, 1))
        if self.cluster is not None:
            noise += self._noise(rng, elapsed.shape)[self.cluster]
        outcome = noise + 3 * rng.normal(size=units.shape) + rng.normal(size=self.periods)
        outcome[(units < self.late) & (np.arange(self.periods) <= units % 3)] = np.nan
        outcome[(rng.random(outcome.shape) < self.gaps) & (elapsed != 0)] = np.nan
        treatment = elapsed >= 0
        if self.spell:
            treatment &= (elapsed < self.spell) | (units % 2 == 0)
        return bps.Panel.from_arrays(outcome, treatment, weights=self.weights, cluster=self.cluster)

    def _noise(self, rng, shape):
        values = rng.normal(size=shape)
        for period in range(1, shape[1]):
            values[:, period] *= np.sqrt(1 - self.rho**2)
            values[:, period] += self.rho * values[:, period - 1]
        return values


LINEAR = ("twfe", "imputation", "group_time")
LEARNED = ("sdid", "synthetic_control", "matrix_completion")
PEOPLE = np.geomspace(1, 60, 30)
MIXED = np.random.default_rng(0).permutation(np.geomspace(1, 30, 60))
DESIGNS = [
    Design("1 treated, 40 controls", ("imputation", "group_time", *LEARNED), [10], 40, 14),
    Design("6 treated, 40 controls", ("twfe",), [8] * 3 + [10] * 3, 40, 14),
    Design("15 treated, 20 controls", ("group_time", "sdid"), [6] * 8 + [8] * 7, 20, 12),
    Design("50 treated, 60 controls", LINEAR, [6] * 25 + [8] * 25, 60, 12),
    Design("Few controls: 1 and 6", ("group_time", "sdid"), [10], 6, 14),
    Design("Few controls: 20 and 3", ("group_time",), [10] * 20, 3, 14),
    Design("Few controls: 1 and 1", ("twfe",), [45], 1, 60),
    Design("Few never treated: 30 and 2", LINEAR, [8] * 10 + [10] * 10 + [12] * 10, 2, 14),
    Design("None never treated", LINEAR, [8] * 25 + [10] * 25 + [12] * 25, 0, 16),
    Design("Twice the noise: 1 treated", ("group_time", "sdid"), [10], 29, 14, [2] + [1] * 29),
    Design("Twice the noise: 4 periods before", ("group_time",), [4], 29, 7, [2] + [1] * 29),
    Design("Twice the noise: 3 periods before", ("group_time",), [3], 29, 6, [2] + [1] * 29),
    Design("Twice the noise: 3 treated", ("group_time",), [8, 9, 10], 40, 14, [2] * 3 + [1] * 40),
    Design("Twice the noise: 25 treated", ("imputation",), [8] * 25, 50, 12, [2] * 25 + [1] * 50),
    Design("Largest market treated", ("group_time", "sdid"), [22], 39, 30, 1 / np.arange(1, 41)),
    Design("Weights: smallest state", ("imputation",), [10], 29, 14, PEOPLE**-0.5, PEOPLE),
    Design("Weights: noise falls with them", ("group_time",), [8] * 30, 30, 12, MIXED**-0.5, MIXED),
    Design("Weights: noise does not", ("group_time",), [8] * 30, 30, 12, 1.0, MIXED),
    Design("Clusters: 4 and 8", ("twfe",), [8] * 20, 40, 12, cluster=np.arange(60) // 5),
    Design("Late entry", LINEAR, [8] * 40, 40, 12, late=38),
    Design("Gaps: 15% of cells", ("twfe", "imputation"), [6] * 15 + [8] * 15, 15, 12, gaps=0.15),
    Design("Exits", ("twfe", "imputation"), [6] * 20 + [8] * 20, 40, 14, spell=2),
    Design("Small cohorts: 10 of 4", LINEAR, [*np.repeat(range(10, 20), 4)], 200, 24),
    Design(
        "Long history: 25 and 25, AR(0.8)", ("imputation", "group_time"), [30] * 25, 25, 33, rho=0.8
    ),
    Design("Long history: 1 and 15", ("imputation", "sdid"), [84], 15, 100),
    Design("Long history: 1 and 40", ("sdid",), [26], 40, 34),
]


def one_panel(design, estimator, seed):
    warnings.simplefilter("ignore", bps.PanelWarning)
    panel = design.panel(np.random.default_rng(seed))
    fit = getattr(bps, estimator)(panel, replications=100, n_jobs=1)
    warned = bool(with_code(fit.inference.notes, Code.SE_UNDERSTATED))
    row = {"method": fit.inference.method, "warned": warned}
    if interval := fit.interval():
        row["covers"] = interval[0] <= 0 <= interval[1]
    if (p := bps.event_study(fit).pretrend_p) is not None:
        row["rejects"] = p < 0.05
    test = bps.backtest(fit, engine="direct", draws=400, extrapolate=False, n_jobs=1)
    return row | {"beyond": np.mean(test.table["z"].abs() > 1.96)}


def one_row(number, design, estimator, count):
    rows = pd.DataFrame(one_panel(design, estimator, [number, at]) for at in range(count))
    rates = rows.reindex(columns=["covers", "rejects", "beyond"]).astype(float)

    def shown(name, is_weak):
        """A figure needs half of the panels; the others gave no number."""
        share = rates[name].mean()
        return percent(share, is_weak(share)) if rates[name].count() >= count / 2 else "none"

    method = rows["method"].mode()[0].replace("_", " ")
    return {
        "Design": design.name,
        "Estimator": f"`{estimator}`",
        "Default": method + (", warned" if rows["warned"].mean() > 0.5 else ""),
        "Covers": shown("covers", lambda share: share < LEAST_COVERAGE),
        "Pre-trend test rejects": shown("rejects", lambda share: share > MOST_REJECTIONS),
        "Backtest's z beyond 1.96": shown("beyond", lambda share: share > MOST_REJECTIONS),
    }


if __name__ == "__main__":
    count, workers = (int(each) for each in [*sys.argv[1:3], *(400, 2)[len(sys.argv) - 1 :]])
    tasks = [
        delayed(one_row)(number, design, estimator, count)
        for number, design in enumerate(DESIGNS)
        for estimator in design.estimators
        if not sys.argv[3:] or any(word in design.name for word in sys.argv[3:])
    ]
    publish("null-designs", Parallel(workers)(tasks), f"Each row has {count} panels.")
