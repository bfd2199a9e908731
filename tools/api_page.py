"""A Griffe extension for the API page: each parameter with its choices, and each result."""

import ast
import re
from typing import Literal, get_origin

import griffe

import bayes_panel_sens as bps
from bayes_panel_sens import options

#: What a result is, where its class does not say so itself.
RESULTS = {
    "pd.DataFrame": "A table.",
    "Axes": "The axes that it drew on.",
    "Numbers": "A float from plain numbers, and an array from arrays.",
    "Aggregates": "A mapping from each label to its ``Fit``.",
    "Prior": "A distribution to give as ``prior=``.",
}
#: Documented for those who read the code. The page would make them public.
INTERNAL = [
    *(
        f"checks.audits.{name}"
        for name in ("has_closed_form", "placebo_scheme", "without_each_donor")
    ),
    *(
        f"sensitivity.route_b.RouteB.{name}"
        for name in ("checks", "derived", "groups", "own_idata")
    ),
    *(f"sensitivity.families.Family.{name}" for name in ("pack", "new_pair")),
    *(
        f"effect.result.EffectPosterior.{name}"
        for name in ("mixture", "confounding", "model_notes", "with_biases", "with_model_notes")
    ),
]
CHOICES = {
    name: repr(each).removeprefix("typing.")
    for name, each in vars(options).items()
    if get_origin(each) is Literal
}
SHARED_LINE = re.compile(r"^(?P<names>\w+(, \w+)+)(?P<rest>( : .*)?\n( {4}.*\n)*)", re.MULTILINE)


def _one_by_one(match):
    """Griffe would give every name on a shared line the default of the first."""
    return "".join(f"{name}{match['rest']}" for name in match["names"].split(", "))


def _add_returns(shown, summaries):
    """A Returns section for a docstring that has none, ahead of its errors, notes and examples."""
    summary = summaries.get(str(shown.returns).removeprefix("formulas."))
    if summary is None or "Returns\n---" in shown.docstring.value:
        return
    text = shown.docstring.value.rstrip()
    titles = ("Raises", "Notes", "References", "Examples")
    later = [text.find(f"\n\n{title}\n---") for title in titles]
    at = min([each for each in later if each >= 0], default=len(text))
    section = f"\n\nReturns\n-------\n{shown.returns}\n    {summary}"
    shown.docstring.value = text[:at] + section + text[at:]


def _spell_out_choices(function):
    """``Engine`` tells a reader less than the ``Literal`` that it stands for."""
    for parameter in (each for each in function.parameters if each.annotation):
        text = re.sub(r"\w+", lambda name: CHOICES.get(name[0], name[0]), str(parameter.annotation))
        expression = ast.parse(text, mode="eval").body
        parameter.annotation = griffe.get_expression(
            expression, function.parent, parse_strings=False
        )


def _documented(owner):
    """Every class and function with a docstring, in a package and its parts."""
    for member in owner.members.values():
        if not member.is_alias and not member.is_attribute:
            yield from [member] if member.docstring else []
            yield from _documented(member)


class ApiPage(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for path in INTERNAL:
            pkg[path].docstring = None
        members = list(_documented(pkg))
        classes = [each for each in members if each.is_class and each.name in bps.__all__]
        classes += [each for each in members if each.name in ("Design", "SimulatedPanel")]
        summaries = {each.name: each.docstring.lines[0] for each in classes} | RESULTS
        for function in (each for each in members if each.is_function):
            function.docstring.value = SHARED_LINE.sub(_one_by_one, function.docstring.value + "\n")
            _add_returns(function, summaries)
            _spell_out_choices(function)
        for module in (bps.plots, bps.simulation):  # their names are in .pyi files
            pkg[module.__name__.partition(".")[2]].exports = list(module.__all__)
