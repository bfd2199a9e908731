"""The parts of a self-contained page. The template escapes every piece of text."""

import base64
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import pandas as pd

from .tables import text_grid

_MOST_ROWS = 400


@dataclass
class Section:
    title: str
    text: Sequence[str] = ()
    points: Sequence[str] = ()
    #: Closed sections open on a click or for printing.
    closed: bool = True
    code: str = ""
    tables: list[dict[str, object]] = field(default_factory=list)
    figures: list[dict[str, str]] = field(default_factory=list)

    def table(
        self, frame: pd.DataFrame, title: str = "", caption: str = "", fold: int = 16
    ) -> None:
        """Add a table without its empty text columns, folded away if it has many rows."""
        empty = [name for name, column in frame.items() if (column.astype(str) == "").all()]
        (header, *body), numeric = text_grid(frame.drop(columns=empty).head(_MOST_ROWS))
        more = len(frame) - len(body)
        table = {
            "title": title,
            "caption": caption,
            "header": [re.sub(r"\brv", "RV", name.replace("_", " ")) for name in header],
            "body": body,
            "numeric": numeric,
            "folded": len(body) > fold,
            "more": f"{more:,} more rows are in the saved analysis." if more else "",
        }
        self.tables.append(table)

    def figure(
        self,
        caption: str,
        plot: Callable[..., object],
        *args: object,
        panels: int = 1,
        **options: object,
    ) -> None:
        """Add a plot."""
        from .plots.style import as_png

        self.image(caption, as_png(partial(plot, *args, **options), panels))

    def image(self, caption: str, png: bytes) -> None:
        self.figures.append({"caption": caption, "png": base64.b64encode(png).decode()})


def filled(template: str, **values: object) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(template).render(**values)


def page(
    title: str, lead: Sequence[str], sections: Sequence[Section], verdict: object = None
) -> str:
    """Under its title stands an analysis's verdict, or plain paragraphs."""
    return filled("base.html", title=title, lead=lead, sections=sections, verdict=verdict)
