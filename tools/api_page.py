"""A Griffe extension: the API page shows each signature as it is at run time, and its result."""

import ast
import inspect
import re
import sys
from pathlib import Path

import griffe

import bayes_panel_sens as bps

sys.path.insert(0, str(Path(__file__).parent))
from write_stubs import is_spelled_out, public

#: What a result is, where its class does not say so itself.
RESULTS = {
    "pd.DataFrame": "A table.",
    "Axes": "The axes that it drew on.",
    "Numbers": "A float from plain numbers, and an array from arrays.",
    "Aggregates": "A mapping from each label to its ``Fit``.",
    "Prior": "A distribution to give as ``prior=``.",
}
SHARED_LINE = re.compile(r"^(?P<names>\w+(, \w+)+)(?P<rest>( : .*)?\n( {4}.*\n)*)", re.MULTILINE)


def _parameters(function, scope):
    def expression(text):
        return griffe.get_annotation(ast.parse(text, mode="eval").body, parent=scope)

    return [
        griffe.Parameter(
            each.name,
            annotation=None if each.annotation is each.empty else expression(each.annotation),
            kind=griffe.ParameterKind[each.kind.name.lower()],
            default=None if each.default is each.empty else repr(each.default),
        )
        for each in function.__signature__.parameters.values()
    ]


def _one_by_one(match):
    """Griffe would give every name on a shared line the default of the first."""
    return "".join(f"{name}{match['rest']}" for name in match["names"].split(", "))


def _add_returns(shown, summaries):
    """A Returns section for a docstring that has none, ahead of its errors and examples."""
    summary = summaries.get(str(shown.returns).removeprefix("formulas."))
    if summary is None or "Returns\n---" in shown.docstring.value:
        return
    text = shown.docstring.value.rstrip()
    later = [text.find(f"\n\n{title}\n---") for title in ("Raises", "References", "Examples")]
    at = min([each for each in later if each >= 0], default=len(text))
    section = f"\n\nReturns\n-------\n{shown.returns}\n    {summary}"
    shown.docstring.value = text[:at] + section + text[at:]


class RunTimeSignatures(griffe.Extension):
    def on_package(self, *, pkg, **_):
        things = [thing for _, thing in public()]
        classes = filter(inspect.isclass, things)
        summaries = {each.__name__: each.__doc__.splitlines()[0] for each in classes} | RESULTS
        for function in filter(inspect.isroutine, things):
            source = inspect.unwrap(function)
            shown = pkg[f"{source.__module__}.{source.__qualname__}".partition(".")[2]]
            if is_spelled_out(function):
                shown.parameters = griffe.Parameters(*_parameters(function, shown.parent))
            if shown.docstring is not None:
                shown.docstring.value = SHARED_LINE.sub(_one_by_one, shown.docstring.value + "\n")
                _add_returns(shown, summaries)
        for module in (bps.datasets, bps.plots, bps.simulation):  # their names are in stubs
            pkg[module.__name__.partition(".")[2]].exports = list(module.__all__)
