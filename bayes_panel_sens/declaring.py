"""How one declaration of an option serves Python, the study file and the command line."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Any, TypeVar

from .errors import check_choice, check_count
from .suggesting import check_keywords

F = TypeVar("F")
_NO_STUB: Any = None


@dataclass(frozen=True)
class Option:
    """What the study file and the command line need to know of a record's field.

    ``types`` are those that a study file may give, and the first is how a flag is read. With
    none, the option is Python's alone. Without ``help`` it has no flag. ``flag`` replaces the
    one made from its name. With ``least`` it is a whole number, no smaller than that.
    """

    types: tuple[type, ...] = ()
    help: str = ""
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    flag: str | None = None
    least: int | None = None


def option(default: Any, *types: type, **details: Any) -> Any:
    """A field of an options record. ``details`` are those of ``Option``."""
    return field(default=default, metadata={Option: Option(types, **details)})


def declared(record: Any) -> dict[str, Option]:
    return {each.name: each.metadata[Option] for each in fields(record)}


@dataclass(frozen=True)
class Options:
    """A record of options. A value outside its option's ``choices`` or ``least`` is refused."""

    def __post_init__(self) -> None:
        for each in fields(self):
            value, option = getattr(self, each.name), each.metadata[Option]
            if option.choices and value is not each.default:
                check_choice(each.name, value, option.choices)
            if option.least is not None and value is not each.default:
                check_count(each.name, value, option.least)


def _offered(source: Any) -> list[Parameter]:
    """A record's fields, or a function's keyword-only parameters."""
    parameters = signature(source).parameters.values()
    return [each for each in parameters if is_dataclass(source) or each.kind is each.KEYWORD_ONLY]


def _spelled_out(
    function: Callable[..., Any], keywords: Iterable[Parameter], positional: str | None
) -> Signature:
    """The function's signature, with these keywords in the place of its ``options``."""
    inner = signature(function)
    shown = {name: each for name, each in inner.parameters.items() if name != "options"}
    for each in keywords:
        kind = each.POSITIONAL_OR_KEYWORD if each.name == positional else each.KEYWORD_ONLY
        shown.setdefault(each.name, each.replace(kind=kind))
    return inner.replace(parameters=sorted(shown.values(), key=lambda each: each.kind))


def takes(
    *sources: Any,
    without: Collection[str] = (),
    positional: str | None = None,
    hints: Mapping[str, str] | None = None,
    stub: F = _NO_STUB,
) -> Callable[[Any], F]:
    """Show a function's ``options`` as keywords that are declared elsewhere.

    ``sources`` are the records or functions that declare them. Follow those with names to take
    only some. A function with an ``options`` parameter gets the checked record, and one with
    ``**options`` gets what was given. Type checkers and editors see ``stub``.
    """
    owners = [each for each in sources if not isinstance(each, str)]
    names = [each for each in sources if isinstance(each, str)]
    offered = [each for owner in owners for each in _offered(owner) if each.name not in without]
    keywords = [each for each in offered if each.name in names or not names]

    def decorate(function: Callable[..., Any]) -> Any:
        own, outer = signature(function).parameters, _spelled_out(function, keywords, positional)

        @wraps(function)
        def with_keywords(*args: Any, **named: Any) -> Any:
            check_keywords(function.__name__, named, outer.parameters, hints or {})
            try:
                given = outer.bind(*args, **named).arguments
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            if own["options"].kind is Parameter.VAR_KEYWORD:
                return function(**given)
            chosen = {name: given.pop(name) for name in list(given) if name not in own}
            return function(**given, options=owners[0](**chosen))

        with_keywords.__signature__ = outer  # type: ignore[attr-defined]
        return with_keywords

    return decorate
