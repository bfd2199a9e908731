"""Runs a page's Python examples, and writes what they print and draw into the manual.

    python tools/examples.py [--check] PAGE...

A page's blocks run in order, in one namespace and in an empty folder. A ``text`` block straight
after one gets its output, and an image straight after that gets its figure. With ``--check``
nothing is written, and a page whose output has changed is an error.
"""

import argparse
import contextlib
import difflib
import io
import re
import sys
import tempfile
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt

EXAMPLE = re.compile(
    r"^(?P<head>```python\n(?P<code>(?:(?!```).*\n)*)```\n)"
    r"(?P<output>\n```text\n(?:(?!```).*\n)*```\n)?"
    r"(?P<image>\n!\[.*\]\((?P<file>.*)\)\n)?",
    re.MULTILINE,
)
#: Longer lines, such as a paragraph for a paper, are wrapped.
WIDTH = 100


def with_results(page: Path, draw: bool) -> str:
    namespace = {"__name__": "__main__"}

    def run(example: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], namespace)
        if example["image"]:
            (number,) = plt.get_fignums()
            if draw:
                plt.figure(number).savefig(page.parent / example["file"], dpi=100)
        plt.close("all")
        lines = "\n".join(textwrap.fill(line, WIDTH) for line in printed.getvalue().splitlines())
        output = f"\n```text\n{lines}\n```\n" if example["output"] else ""
        return example["head"] + output + (example["image"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return EXAMPLE.sub(run, page.read_text())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    parser.add_argument("--check", action="store_true")
    arguments = parser.parse_args()
    plt.switch_backend("agg")
    for page in arguments.pages:
        old, new = page.read_text(), with_results(page.resolve(), draw=not arguments.check)
        if not arguments.check:
            page.write_text(new)
        elif new != old:
            changes = "\n".join(difflib.unified_diff(old.splitlines(), new.splitlines(), n=0))
            sys.exit(f"{page} shows other output. Run `make examples`, and reread it.\n{changes}")
