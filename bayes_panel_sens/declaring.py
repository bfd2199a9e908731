"""How one declaration of an option serves Python, the study file and the command line."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import wraps
from inspect import Parameter, signature
from typing import Any, TypeVar

from .errors import check_choice

R = TypeVar("R")


@dataclass(frozen=True)
class Option:
    """What the study file and the command line need to know of a record's field.

    ``types`` are those that a study file may give, and the first is how a flag is read. With
    none, the option is Python's alone. Without ``help`` it has no flag. ``flag`` replaces the
    one made from its name.
    """

    types: tuple[type, ...] = ()
    help: str = ""
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    flag: str | None = None


def option(default: Any, *types: type, **details: Any) -> Any:
    """A field of an options record. ``details`` are those of ``Option``."""
    return field(default=default, metadata={Option: Option(types, **details)})


def declared(record: Any) -> dict[str, Option]:
    return {each.name: each.metadata[Option] for each in fields(record)}


@dataclass(frozen=True)
class Options:
    """A record of options. A value outside its option's ``choices`` is refused."""

    def __post_init__(self) -> None:
        for each in fields(self):
            value, choices = getattr(self, each.name), each.metadata[Option].choices
            if choices and value is not each.default:
                check_choice(each.name, value, choices)


def takes(
    record: Any, *names: str, positional: str | None = None
) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Show a function's ``options`` record as keyword arguments: the named fields, or all.

    Callers, ``help`` and notebooks see the keywords; the function gets the checked record.
    """
    shown = [
        Parameter(
            each.name,
            Parameter.POSITIONAL_OR_KEYWORD if each.name == positional else Parameter.KEYWORD_ONLY,
            default=each.default,
            annotation=each.type,
        )
        for each in fields(record)
        if each.name in names or not names
    ]

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        inner = signature(function)
        kept = [each for each in inner.parameters.values() if each.name != "options"]
        outer = inner.replace(parameters=sorted([*kept, *shown], key=lambda each: each.kind))

        @wraps(function)
        def with_keywords(*args: Any, **keywords: Any) -> R:
            try:
                given = outer.bind(*args, **keywords).arguments
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            chosen = {each.name: given.pop(each.name) for each in shown if each.name in given}
            return function(**given, options=record(**chosen))

        with_keywords.__signature__ = outer  # type: ignore[attr-defined]
        return with_keywords

    return decorate
