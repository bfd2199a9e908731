"""The columns of a comparison on their way: each outcome's keywords, names, and the analyses."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import signature
from typing import Any, Generic, NamedTuple, TypeVar

from numpy.linalg import LinAlgError

from .._utils.parallel import check_jobs, run_long_tasks
from ..analysis import Analysis, analyze
from ..errors import PanelError, listing, name_key, nearest, reason, silenced, warn
from ..estimators.fit import Fit
from ..notes import Code, Note, as_note
from ..options import Layout, declared
from ..panel.columns import as_list
from ..panel.core import Panel
from ..panel.naming import checked_labels
from ..report.comparison import distinctions
from .result import Comparison

T = TypeVar("T")
#: Whether every outcome is so, or those that are, or for each outcome whether it is.
ByOutcome = bool | Sequence[Hashable] | Mapping[Hashable, bool]


class Attempt(NamedTuple, Generic[T]):
    """What a step gave or why it failed, and what it would have warned of."""

    result: T | str
    notes: Sequence[str] = ()


def attempt(step: Callable[[], T]) -> Attempt[T]:
    """A fault in the data ends one column. Any other error is one in the call, and is raised."""
    with silenced() as notes:
        try:
            return Attempt(step(), notes)
        except (PanelError, MemoryError) as error:
            return Attempt(reason(error))
        except LinAlgError as error:
            return Attempt(f"A matrix computation failed ({error}).")


@dataclass(frozen=True)
class Column:
    """A column's analysis, what to analyse for it, or why it failed."""

    source: Analysis | Fit | Panel | str
    #: What it is called, unless others are called so too.
    outcome: str
    #: The user's name for it.
    name: str | None = None
    #: What else may tell it from others, beyond what its fit shows.
    estimator: str = ""
    sample: str = ""
    #: For ``analyze``.
    keywords: Mapping[str, Any] = field(default_factory=dict)
    #: What making the source would have warned of.
    notes: Sequence[str] = ()


# Keywords


def split_keywords(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of a public function's ``locals()``, the panel's keywords and ``analyze``'s that were set."""

    def changed(defaults: Mapping[str, object]) -> dict[str, Any]:
        return {
            name: arguments[name]
            for name, default in defaults.items()
            if name in arguments and not _is_default(arguments[name], default)
        }

    own = ("panel", "title", "n_jobs")
    parameters = signature(analyze).parameters
    return (
        changed({name: getattr(Layout, name) for name in declared(Layout)}),
        changed({name: each.default for name, each in parameters.items() if name not in own}),
    )


def _is_default(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default


def is_among(name: object, names: object) -> bool:
    return name_key(name) in map(name_key, as_list(names))


def without(names: object, outcome: Hashable) -> list[Hashable]:
    return [each for each in as_list(names) if not is_among(outcome, [each])]


def check_by_outcome(layout: Mapping[str, Any], outcomes: Sequence[Hashable]) -> None:
    """Refuse keywords that speak of other outcomes than these."""
    for key in ("log", "logged"):
        if isinstance(layout.get(key), Iterable):
            for name in as_list(layout[key]):
                if not is_among(name, outcomes):
                    hint = nearest(name, outcomes)
                    raise PanelError(f"{key}= names {name!r}, which is not an outcome. {hint}")
    labels = checked_labels(layout.get("labels") or {})
    if "outcome" in labels and len(outcomes) > 1 and not is_among("outcome", outcomes):
        raise PanelError("There are several outcomes, so labels= must name each by its column.")


def layout_for(
    layout: Mapping[str, Any], outcome: Hashable, others: Sequence[Hashable]
) -> dict[str, Any]:
    """The keywords of one outcome's panel. It gets no labels for ``others`` that it lacks."""
    own = {**layout, "outcome": outcome}
    for key in ("log", "logged"):
        if isinstance(given := own.get(key), Iterable):
            values = given if isinstance(given, Mapping) else dict.fromkeys(as_list(given), True)
            found = [value for name, value in values.items() if is_among(name, [outcome])]
            own[key] = found[0] if found else getattr(Layout, key)
    own["covariates"] = without(layout.get("covariates"), outcome)
    if isinstance(labels := own.get("labels"), Mapping):
        used = [outcome, *own["covariates"]]
        own["labels"] = {
            name: text
            for name, text in labels.items()
            if is_among(name, used) or not is_among(name, others)
        }
    return own


# Names


def _told_apart(columns: Sequence[Column]) -> list[str]:
    """For columns of one name, that of each: every trait that parts it from its likes."""
    traits = []
    for each in columns:
        fit = each.source.fit if isinstance(each.source, Analysis) else each.source
        own = {"outcome": each.outcome, "estimator": each.estimator, "sample": each.sample}
        if not (each.estimator or isinstance(fit, Fit)):
            del own["estimator"]
        traits.append(own | (distinctions(fit) if isinstance(fit, Fit) else {}))
    parts: list[tuple[str, ...]] = [()] * len(columns)
    for key in dict.fromkeys(key for each in traits for key in each):
        # A failed column lacks most traits, and that alone says nothing of the others.
        pairs = list(zip(parts, traits, strict=True))
        kinds = Counter(part for part, _ in {(k, each[key]) for k, each in pairs if key in each})
        parts = [(*part, each.get(key, "") if kinds[part] > 1 else "") for part, each in pairs]
    return [", ".join(filter(None, part)) for part in parts]


def _names(columns: Sequence[Column]) -> list[str]:
    """The user's names or the outcomes', then what tells those apart, and at last their numbers."""
    starts = [each.outcome if each.name is None else each.name for each in columns]
    names = list(starts)
    # The one outcome of a whole table is named in its notes.
    needs_start = len(set(starts)) > 1 or columns[0].name is not None
    for start in dict.fromkeys(starts):
        places = [at for at, each in enumerate(starts) if each == start]
        for at, rest in zip(places, _told_apart([columns[at] for at in places]), strict=True):
            if rest:
                names[at] = f"{start}: {rest}" if needs_start else rest
    while len(counts := Counter(names)) < len(names):
        names = [f"{name} ({at})" if counts[name] > 1 else name for at, name in enumerate(names, 1)]
    return names


# The analyses


def _analysed(n_jobs: int | None, column: Column) -> Attempt[Analysis]:
    assert isinstance(column.source, Panel | Fit)
    return attempt(partial(analyze, column.source, n_jobs=n_jobs, **column.keywords))


def _warn_once(columns: Mapping[str, Column]) -> None:
    """Each note once, with the columns that it is about unless it is about all."""
    about: dict[Note, list[str]] = {}
    for name, column in columns.items():
        for note in dict.fromkeys(map(as_note, column.notes)):
            about.setdefault(note, []).append(name)
    warn(
        note if len(names) == len(columns) else note.reworded(f"For {'; '.join(names)}: {note}")
        for note, names in about.items()
    )
    warn(
        Note(Code.COLUMN_FAILED, f"The column {name!r} failed. {each.source}", column=name)
        for name, each in columns.items()
        if isinstance(each.source, str)
    )


def _check_some_remain(columns: Mapping[str, Column]) -> None:
    reasons = {name: each.source for name, each in columns.items() if isinstance(each.source, str)}
    if len(reasons) < len(columns):
        return
    if len(distinct := set(reasons.values())) == 1:
        raise PanelError(*distinct)
    lines = [f"{name}: {why}" for name, why in reasons.items()]
    raise PanelError("\n".join(["Every column failed.", *lines]))


def analyse_columns(given: Sequence[Column], title: str | None, n_jobs: int | None) -> Comparison:
    """Name the columns, and analyse those that are not analyses yet."""
    check_jobs(n_jobs)
    columns = dict(zip(_names(given), given, strict=True))
    pending = {name: each for name, each in columns.items() if isinstance(each.source, Panel | Fit)}
    if len(pending) > 1:
        task = partial(_analysed, 1)
        done = run_long_tasks(task, list(pending.values()), label="columns", n_jobs=n_jobs)
    else:  # a single one can use the workers for its own steps
        done = [_analysed(n_jobs, each) for each in pending.values()]
    for (name, column), (result, notes) in zip(pending.items(), done, strict=True):
        columns[name] = replace(column, source=result, notes=[*column.notes, *notes])
    _check_some_remain(columns)
    _warn_once(columns)
    outcomes = listing(dict.fromkeys(each.outcome for each in given), most=3)
    finished = {k: v.source for k, v in columns.items() if isinstance(v.source, Analysis | str)}
    return Comparison(finished, title or f"Effects on {outcomes}")
