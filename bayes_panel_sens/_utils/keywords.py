"""Answering an unknown keyword with the one that was meant."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import wraps
from inspect import isclass, isfunction, ismodule, signature
from typing import Any, ParamSpec, TypeVar

from ..errors import UnknownKeyword, did_you_mean

P = ParamSpec("P")
R = TypeVar("R")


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


def suggesting(
    hints: Mapping[str, str] | None = None,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Add "Did you mean" to a function. Every public one gets it when it is exported.

    Use it directly to give ``hints``, or where the package itself passes on a user's keywords.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        shown = signature(function)
        takes_any = any(each.kind is each.VAR_KEYWORD for each in shown.parameters.values())

        @wraps(function)
        def answering(*args: P.args, **named: P.kwargs) -> R:
            try:
                return function(*args, **named)
            except TypeError:
                if not takes_any:
                    caller = function.__qualname__.removesuffix(".__init__")
                    check_keywords(caller, named, shown.parameters, hints or {})
                raise

        answering.__signature__ = shown  # type: ignore[attr-defined]  # for getfullargspec
        return answering

    return decorate


def _wrapped(thing: Any, module: str) -> Any:
    if not isfunction(thing) or hasattr(thing, "__wrapped__"):
        return thing
    wrapper = suggesting()(thing)
    wrapper.__module__ = module  # where pickle will find it
    return wrapper


def with_hints(thing: Any, module: str) -> Any:
    """A function wrapped for this module; or a class or a module, with its functions wrapped."""
    if ismodule(thing) and "__getattr__" not in vars(thing):  # a lazy one wraps its own
        for name in thing.__all__:
            setattr(thing, name, with_hints(getattr(thing, name), thing.__name__))
    elif isclass(thing):
        for name, member in list(vars(thing).items()):
            if isinstance(member, classmethod | staticmethod):
                setattr(thing, name, type(member)(_wrapped(member.__func__, thing.__module__)))
            elif isfunction(member) and (name == "__init__" or not name.startswith("_")):
                setattr(thing, name, _wrapped(member, thing.__module__))
    return _wrapped(thing, module)
