"""Answering an unknown keyword with the one that was meant."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from functools import wraps
from inspect import isclass, isfunction, ismodule, signature
from typing import Any

from .errors import UnknownKeyword, did_you_mean


def _hint(name: str, known: list[str], hints: Mapping[str, str]) -> str:
    if hint := hints.get(name) or did_you_mean(name, known):
        return hint
    for misplaced, where in hints.items():
        if hint := did_you_mean(name, [misplaced]):
            return f"{hint} {where}"
    return f"It takes: {', '.join(known) or 'nothing'}."


def check_keywords(
    caller: str, given: Iterable[str], known: Collection[str], hints: Mapping[str, str]
) -> None:
    """Refuse an unknown keyword. ``hints`` say where to give those that belong elsewhere."""
    for name in given:
        if name not in known:
            hint = _hint(name, [each for each in known if each not in ("self", "cls")], hints)
            message = f"{caller}() got an unexpected keyword argument {name!r}. {hint}"
            raise UnknownKeyword(message) from None


def _suggesting(function: Any, module: str) -> Any:
    if not isfunction(function) or hasattr(function, "__wrapped__"):
        return function

    @wraps(function)
    def suggesting(*args: Any, **named: Any) -> Any:
        try:
            return function(*args, **named)
        except TypeError:
            if not any(each.kind is each.VAR_KEYWORD for each in shown.parameters.values()):
                caller = function.__qualname__.removesuffix(".__init__")
                check_keywords(caller, named, shown.parameters, {})
            raise

    suggesting.__signature__ = shown = signature(function)  # type: ignore[attr-defined]
    suggesting.__module__ = module  # where pickle will find the wrapper
    return suggesting


def with_hints(thing: Any, module: str) -> Any:
    """A function wrapped for this module; or a class or a module, with its functions wrapped."""
    if ismodule(thing) and "__getattr__" not in vars(thing):  # a lazy one wraps its own
        for name in thing.__all__:
            setattr(thing, name, with_hints(getattr(thing, name), thing.__name__))
    elif isclass(thing):
        for name, member in list(vars(thing).items()):
            if isinstance(member, classmethod | staticmethod):
                setattr(thing, name, type(member)(_suggesting(member.__func__, thing.__module__)))
            elif isfunction(member) and (name == "__init__" or not name.startswith("_")):
                setattr(thing, name, _suggesting(member, thing.__module__))
    return _suggesting(thing, module)
