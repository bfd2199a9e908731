"""``bayes-panel-sens replicate``: every table and figure of the paper, with this package."""

import re
from pathlib import Path

from .. import datasets
from .._utils.display import PAPER, number
from .._utils.parallel import announce, check_jobs
from ..errors import check_count
from ..estimators.fit import Fit
from ..estimators.matrix_completion import matrix_completion
from ..estimators.sdid import sdid
from ..io.files import check_with_page, write_with_page
from ..report import plots
from ..report.html import Section, page
from ..report.tables import to_csv
from ..sensitivity.benchmarks import Benchmarks
from . import applications
from .ledger import RATE_TOLERANCE, Ledger
from .simulations import Simulations


def _figures(tobacco: Fit, benchmarks: Benchmarks, wages: Fit) -> Section:
    section = Section("Figures", closed=False)
    completed = matrix_completion(tobacco.panel, se="none")
    section.figure("Figure 1: the SDID representer.", plots.representer, tobacco)
    section.figure("Figure 1: matrix completion's representer.", plots.representer, completed)
    section.figure("Figure 1: concentration, SDID.", plots.concentration, tobacco)
    section.figure("Figure 1: concentration, matrix completion.", plots.concentration, completed)
    section.figure("Figure 2: trajectories.", plots.trajectories, tobacco)
    section.figure("Figure 2: the SDID fit.", plots.counterfactual, tobacco)
    section.figure("Figure 3: donor weights.", plots.unit_weights, tobacco)
    section.figure("Figure 3: time weights.", plots.time_weights, tobacco)
    section.figure("Figure 3: donor influence.", plots.influence, tobacco)
    section.figure("Figure 4: placebos.", plots.placebos, tobacco)
    caption = "Figure 5: the seven unit-level benchmarks."
    section.figure(caption, plots.benchmark_support, benchmarks)
    section.figure("Figure B.1: ATT(g, t) for minimum wages.", plots.cells, wages)
    return section


def _paper_order(title: str) -> list[int]:
    """Sorts tables by their number, with the appendix's after the others."""
    return ["B." in title, *map(int, re.findall(r"\d+", title)[:1])]


def write(folder: Path, replications: int, n_jobs: int | None) -> str:
    """Write ``replication.html`` and ``replication.csv``, and return a summary."""
    html, csv = folder / "replication.html", folder / "replication.csv"
    check_count("replications", replications, 2)
    check_jobs(n_jobs)
    check_with_page(html, csv)
    book, tobacco = Ledger(), sdid(datasets.california("paper"))
    announce("Computing the two applications.")
    benchmarks, wages = applications.california(book, tobacco), applications.minimum_wage(book)
    announce(f"Running the simulations, {replications:,} replications each. This takes minutes.")
    Simulations(book, replications, n_jobs).all()

    table = book.to_frame()
    count = f"{table['agrees'].sum()} of {len(table)} figures agree"
    lead = [
        f"{PAPER}, computed again with bayes_panel_sens: {count}.",
        "A figure agrees if it is within one unit of the paper's last digit. A simulated rate "
        f"({replications:,} replications) agrees within {RATE_TOLERANCE}, and other simulated "
        "figures within a few percent. Most differences are in simulations and random checks whose "
        "designs we had to complete ourselves; they do not show that the paper is wrong. One "
        "difference changes a conclusion: the minimum-wage robustness value.",
    ]
    causes = applications.arithmetic(tobacco, wages)
    traced = Section("Differences that we can trace", causes, closed=False)
    tables, lines = Section("Tables", closed=False), []
    for title in sorted(table["table"].unique(), key=_paper_order):
        rows = table[table["table"] == title].drop(columns="table")
        score = f"{rows['agrees'].sum()} of {len(rows)} agree"
        rows["ours"] = [number(value, 6) for value in rows["ours"]]  # enough to see a difference
        tables.table(rows, title, f"{score}.", fold=30)
        lines.append(f"{title:<58}{score}")
    figures = _figures(tobacco, benchmarks, wages)
    text = page("The paper, replicated", lead, [traced, tables, figures])
    write_with_page(html, text, {csv: to_csv(table)})
    return "\n".join([*lines, "", f"{count}. Details: {html}"])
