"""Writes a benchmark's table into the manual, between the marks that bear its name."""

import re
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
#: A coverage under the first, or a false rejection rate over the second, is a weak spot.
LEAST_COVERAGE, MOST_REJECTIONS = 0.92, 0.08


def markdown(rows):
    """Rows map headings to cells. Unlike ``bps.tables``, this leaves a cell's Markdown as it is."""
    headings = list(rows[0])
    cells = [[str(row[heading]) for heading in headings] for row in rows]
    rules = [
        "--:" if all(re.fullmatch(r"[-\d.,%* ]*|none|n/a", cell) for cell in column) else "---"
        for column in zip(*cells, strict=True)
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in [headings, rules, *cells])


def percent(share, weak=False):
    """In bold if it marks a weak spot."""
    return f"**{share:.1%}**" if weak else f"{share:.1%}"


def publish(name, rows, caption=""):
    """Print a table. A run without arguments, which is the full one, also writes it."""
    source = f"{caption} Written by `python benchmarks/{Path(sys.argv[0]).name}`.".strip()
    block = f"{markdown(rows)}\n\n{source}"
    print(f"\n{block}", flush=True)
    if sys.argv[1:]:
        return
    start, end = f"<!-- table: {name} -->\n", "<!-- end -->"
    (page,) = (each for each in DOCS.glob("*.md") if start in each.read_text())
    before, _, rest = page.read_text().partition(start)
    page.write_text(f"{before}{start}\n{block}\n\n{rest[rest.index(end) :]}")
