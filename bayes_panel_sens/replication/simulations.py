"""The paper's simulation tables, from this package's designs and engine."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import datasets, simulation
from ..checks import audits, studies
from ..estimators.sdid import sdid
from ..sensitivity.benchmarks import Benchmarks
from ..sensitivity.route_a import route_a
from ..sensitivity.route_b import route_b
from ..sensitivity.scale import Robustness
from .ledger import RATE_TOLERANCE, UNSTATED, Ledger

#: Why the coarse-alpha design differs from the paper's in Table B.2.
_SHRUNKEN = "Shrunken Beta pairs still fit a Beta; here the alpha-support gate demotes them."
_KAPPAS, _DELTAS = [1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6], [1, 1.5, 2, 2.5, 3, 4]
#: Table B.3, by p: each delta's coverage at the default kappa, and its smallest sufficient kappa.
_SURFACE = {
    10: ("0.998 0.989 0.963 0.924 0.879 0.767", "1.25 2.0 2.5 3.0 4.0 5.0"),
    20: ("0.999 0.993 0.975 0.947 0.907 0.808", "1.25 2.0 2.5 3.0 4.0 5.0"),
    40: ("1.000 0.995 0.984 0.960 0.925 0.837", "1.0 1.5 2.0 2.5 3.0 4.0"),
    80: ("0.999 0.996 0.984 0.965 0.939 0.860", "1.0 1.5 2.0 2.5 3.0 4.0"),
}
#: Table B.4, by multiplier: coverage, the largest-alpha gate, promotion, and the alpha ratio.
_ALPHA = {
    1.0: "0.999 1.000 0.999 0.501",
    0.3: "0.980 1.000 0.965 0.152",
    0.1: "0.873 0.595 0.000 0.051",
    0.03: "0.564 0.006 0.000 0.015",
    0.01: "0.223 0.000 0.000 0.005",
}
#: Table B.9, by correlation: the effective count, then coverage and width, untempered and tempered.
_EQUAL = {
    0.0: ("40.00", "0.974 0.974", "0.0418 0.0418"),
    0.25: ("3.72", "0.927 0.970", "0.0342 0.0474"),
    0.5: ("1.95", "0.870 0.970", "0.0271 0.0541"),
    0.75: ("1.32", "0.785 0.973", "0.0187 0.0610"),
}
#: Table B.9, by reliability: attenuation, promotion, coverage if promoted, and coverage.
_NOISE = {
    1.0: "1.000 0.963 0.983 0.976",
    0.9: "0.976 0.955 0.983 0.977",
    0.75: "0.938 0.935 0.974 0.965",
    0.5: "0.812 0.819 0.945 0.925",
    0.25: "0.613 0.537 0.875 0.787",
}
#: Table B.5, by concentration: the share's median, 10th and 90th percentile, and the inflation.
_DIRICHLET = (
    "0.019 0.009 0.036 52.61",
    "0.076 0.043 0.122 13.11",
    "0.283 0.205 0.366 3.54",
    "0.587 0.506 0.658 1.70",
    "0.836 0.795 0.871 1.20",
    "0.912 0.888 0.932 1.10",
)


class Simulations:
    """Runs the paper's simulations, and enters each figure in a ledger."""

    def __init__(self, book: Ledger, replications: int, n_jobs: int | None) -> None:
        self.book, self.replications, self.n_jobs = book, replications, n_jobs
        self.rates = partial(book.each, why=UNSTATED, within=RATE_TOLERANCE)

    def run(self, design: simulation.Design, **options: Any) -> pd.DataFrame:
        return simulation.run(design, self.replications, n_jobs=self.n_jobs, **options)

    def one(self, design: simulation.Design, **options: Any) -> pd.Series:
        return self.run(design, **options).iloc[0]

    def figures(self, label: str, paper: str, row: pd.Series) -> None:
        """One run's rates, each named after its column."""
        self.rates([f"{label}: {name.replace('_', ' ')}" for name in row.index], paper, row)

    def operating(self) -> None:
        book, rows = self.book, {}
        for p in (20, 40):
            rows["Clean", p] = self.one(simulation.clean(p))
            rows["Dominance failure", p] = self.one(simulation.dominance_failure(p))
            rows["Coarse alpha", p] = self.one(simulation.coarse_alpha(p))
            rows["Selected mixture", p] = self.one(simulation.selected_mixture(p))
        book.table = "Table 2: operating characteristics"
        for name, paper in {
            "Clean": "0.999 0.998 0.999",
            "Dominance failure": "0.805 0.999 0.805",
            "Coarse alpha": "0.559 0.000",
            "Selected mixture": "0.995 0.365 0.995",
        }.items():
            columns = ["coverage", "promotion", "coverage_if_promoted"][: len(paper.split())]
            self.figures(name, paper, rows[name, 20][columns])
        book.table = "Table B.2: demotion by the M1 check"
        for name, paper in {
            "Clean": "0.001 0.003",
            "Coarse alpha": "0.911 0.888",
            "Selected mixture": "0.705 0.990",
            "Dominance failure": "0.001 0.001",
        }.items():
            why = _SHRUNKEN if name == "Coarse alpha" else UNSTATED
            names = [f"{name}, p = {p}" for p in (20, 40)]
            ours = [1 - rows[name, p]["m1_gate"] for p in (20, 40)]
            self.rates(names, paper, ours, why=why)
        book.table = "Table 3: coverage at Route B's kappa 1, quantile link"
        for p, clean, failing in (
            (20, "0.999 0.988", "1.000 0.627"),
            (40, "1.000 0.989", "1.000 0.623"),
        ):
            table = self.run(simulation.clean(p), kappa=1, delta=[1, 4], link="quantile")
            columns = ["promotion", "coverage_if_promoted"]
            self.figures(f"Clean, p = {p}", clean, table.loc[0, columns])
            self.figures(f"Dominance failure, p = {p}", failing, table.loc[1, columns])

    def dominance(self) -> None:
        self.book.table = "Table B.3: Route B's kappa against delta"
        for p, (coverage, least) in _SURFACE.items():
            table = self.run(simulation.clean(p), kappa=_KAPPAS, delta=_DELTAS)
            names = [f"p = {p}, delta {delta:g}" for delta in _DELTAS]
            usual = table["coverage"][table["kappa"] == 2.5]
            self.rates([f"{n}: coverage" for n in names], coverage, usual)
            kappas = simulation.smallest_kappa(table)["kappa"]
            why = "Where Route B's kappa is delta, coverage is near 95%, so this moves easily."
            self.book.each([f"{n}: smallest Route B kappa" for n in names], least, kappas, why, 0)

    def alignment(self) -> None:
        self.book.table = "Table B.4: alpha-side alignment"
        columns = ["coverage", "alpha_max_gate", "promotion", "median_alpha_ratio"]
        for multiplier, paper in _ALPHA.items():
            row = self.one(simulation.coarse_alpha(multiplier=multiplier))
            self.figures(f"Multiplier {multiplier:g}", paper, row[columns])
        design = simulation.coarse_alpha()
        table = simulation.gate_ablation(design, self.replications, n_jobs=self.n_jobs)
        names = [f"Ablation, {name}" for name in table["gates"]]
        promoted, covered = table["promotion"], table["coverage_if_promoted"][:3]
        self.rates([f"{n}: promotion" for n in names], "1.000 1.000 0.936 0.000 0.000", promoted)
        self.rates([f"{n}: coverage" for n in names[:3]], "0.270 0.270 0.273", covered)
        self.book.table = "Table B.8: stability of the route"
        row = self.one(simulation.seven_coarse())
        columns = ["count_gate", "alpha_gate", "coverage"]
        self.figures("Simulated p = 7", "0.000 0.000 0.285", row[columns])

    def dependence(self) -> None:
        book = self.book
        book.table = "Table B.9: dependence and measurement error"
        for rho, (count, coverage, width) in _EQUAL.items():
            design = simulation.equicorrelated(rho)
            kinds = ("nominal", "mean_score")
            rows = pd.concat([self.run(design, kappa=1, p_eff=kind) for kind in kinds])
            names = [f"Correlation {rho:g}, {kind}" for kind in ("untempered", "tempered")]
            book.add(f"Correlation {rho:g}: effective count", count, design.counts["mean_score"])
            self.rates([f"{n}: coverage" for n in names], coverage, rows["coverage"])
            book.each([f"{n}: width" for n in names], width, rows["width"], UNSTATED, 0.002)
        for design, counts, coverage in (
            (simulation.equicorrelated(0.5), "1.95 3.72", "0.496 1.000 0.986"),
            (simulation.blocks(8, 5), "10.00 12.31", "0.783 0.992 0.980"),
            (simulation.blocks(4, 10), "5.16 6.60", "0.636 0.996 0.988"),
            (simulation.autoregressive(0.8), "5.00 9.28", "0.682 0.999 0.975"),
            (simulation.autoregressive(0.9), "2.75 4.76", "0.545 0.999 0.984"),
        ):
            names = [f"{design.name}, {kind.replace('_', '-')}" for kind in design.counts]
            book.each([f"{n}: count" for n in names[1:]], counts, list(design.counts.values())[1:])
            runs = [self.one(design, kappa=1, link="quantile", p_eff=k) for k in design.counts]
            ours = [run["coverage"] for run in runs]
            self.rates([f"{n}: coverage" for n in names], coverage, ours)
        columns = ["median_alpha_attenuation", "promotion", "coverage_if_promoted", "coverage"]
        for reliability, paper in _NOISE.items():
            row = self.one(simulation.measurement_error(reliability))
            self.figures(f"Reliability {reliability:g}", paper, row[columns])

    def concentration(self) -> None:
        self.book.table = "Table B.5: concentrated weights"
        table = simulation.weight_concentration()
        for (_, row), paper in zip(table.iterrows(), _DIRICHLET, strict=True):
            shares, _, inflation = paper.rpartition(" ")
            label = f"Concentration {row['concentration']:g}"
            names = [f"{label}: {n}" for n in ("median", "10th", "90th", "inflation")]
            self.book.each(names[:3], shares, row[["support_share", "p10", "p90"]], UNSTATED, 0.005)
            self.book.add(names[3], inflation, row["inflation"], UNSTATED, 0.02 * float(inflation))
        anchor = audits.concentration(sdid(datasets.california(), se="none")).iloc[0]
        ours = anchor[["support_share", "inflation"]]
        self.book.each(["California: share", "inflation"], "0.177 5.64", ours)

    def illustration(self) -> None:
        book, rng = self.book, np.random.default_rng(0)
        why = "The paper does not give its forty pairs; ours are drawn from the clean population."
        rv = Robustness(effect=0.1 / 0.9**0.5, scale=1.0)  # a robustness value of 0.10
        benchmarks = Benchmarks.from_pairs(rng.beta(2, 48, 40), rng.beta(2, 98, 40))
        result, first = route_b(rv, benchmarks, link="quantile", engine="direct"), route_a(rv)
        book.table = "Table 5: an update at a threshold of 0.10"
        book.add("Route A: probability", "0.878", first.prob_robust)
        book.add("median", "0.034", first.priors[0].ppf(0.5))
        book.add("Route B: probability", "0.199", result.prob_robust, why)
        book.add("median", "0.121", result.draws["rv_u"].median(), why)
        book.table = "Table B.7: family, link and prior"
        options: dict[str, Any]
        for column, options, paper in (
            ("family", {"families": None}, "0.128 0.188 0.121 0.226 0.134 0.201"),
            ("link", {"links": ["mean", "quantile", "max"]}, "0.071 0.742 0.121 0.199 0.184 0.046"),
            (
                "concentration",
                {"concentrations": [10, 20, 50, 100]},
                "0.119 0.226 0.121 0.199 0.126 0.191 0.128 0.188",
            ),
        ):
            fixed: dict[str, Any] = {"families": ["beta"], "links": ["quantile"], "kappas": [2.5]}
            table = studies.route_b(result, **fixed | options)
            figures = "median RV_U", "probability"
            names = [f"{column} {value}: {what}" for value in table[column] for what in figures]
            book.each(names, paper, table[["median_rv_u", "prob_robust"]].to_numpy().ravel(), why)
        book.table = "Table B.1: cross-fitting"
        panels = (datasets.simulate_panel(seed=seed, effect=0.5).panel for seed in range(20))
        tables = [audits.cross_fit(sdid(panel, se="none")) for panel in panels]
        fitted, crossed = np.median([each["rv_nullification"] for each in tables], axis=0)
        book.add("Median RV, fitted-stage", "0.081", fitted, UNSTATED)
        book.add("Median RV, cross-fitted", "0.079", crossed, UNSTATED)
        book.add("Relative gap", "0.017", abs(crossed / fitted - 1), UNSTATED)

    def all(self) -> None:
        self.operating()
        self.dominance()
        self.alignment()
        self.dependence()
        self.concentration()
        self.illustration()
