"""``labels=``: the reader's words for a panel's columns and roles."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field

from .._utils.display import label_text
from ..errors import PanelError, name_key, nearest
from .columns import has_names, match_name

#: The roles that are counted. Each one's plural is a key too, for an irregular noun.
_NOUNS = ("unit", "period", "cluster")
_PLURALS = tuple(f"{role}s" for role in _NOUNS)
ROLES = ("outcome", "treatment", *_NOUNS, *_PLURALS, "time")
#: Where words are scarce, a label is cut to this length, and a longer noun gives way to its role.
_MOST_WORDS, _MOST_CHARACTERS, _LONGEST_NOUN = 8, 60, 3

_LOG_OF = re.compile(
    r"(?:the )?(?:log|ln)(?:\((?P<inside>.+)\)|(?: of)?[ _](?P<after>.+))", re.IGNORECASE
)
#: The word that takes the plural: the last, or that before a phrase such as "of residence".
_HEAD = re.compile(r"(\w+)(?= (?:of|in|at|for|with|from|per) | \(|\W*$)")
_ENDINGS = (
    (r"person", "people"),
    (r"child", "children"),
    (r"(|.*wo|chair|congress|fisher|police|sales)man", r"\1men"),
    (r"(.*(?:hal|shel|wi))fe?", r"\1ves"),
    (r"(series|species|aircraft|offspring)", r"\1"),
    (r"(epoch|monarch|.*tech)", r"\1s"),
    (r"(.*[^aeou])y", r"\1ies"),
    (r"(.*(?:s|x|z|ch|sh))", r"\1es"),
)
#: Names that are made of other names, by this package or by a formula, each with its words.
_COMPOUNDS = (
    (r"(.+) \(in the fit\)", "{}"),
    (r"([^\s^]+) ?\^ ?(\D\S*)", "{} by {}"),
    (r"([^\s:]+)::([^\s:]+)", "{} ({level})"),
    (r"((?:\w+\(.*?\)|[^\s:])+):((?:\w+\(.*?\)|\S)+)", "the interaction of {} with {}"),
    (r"C\(([\w.]+).*\)\[(?:T\.)?(.+)\]", "{} ({level})"),
    (r"([\w.]+)\[(?:T\.)?(.+)\]", "{} ({level})"),
    (r"(?:np\.)?log\(([\w.]+)\)", "log {}"),
    (r"(?:np\.)?log1p\(([\w.]+)\)", "log(1 + {})"),
    (r"(?:np\.)?log\(([\w.]+) ?\+ ?1\)", "log(1 + {})"),
    (r"I\(([\w.]+) ?\*\* ?2\)", "{} squared"),
    (r"([^=]*[^=<>! ])=([^=]+)", "{} ({level})"),
)


def plural(noun: str) -> str:
    """Such as ``counties``, ``DMAs``, ``people`` or ``states of birth``."""
    if (head := _HEAD.search(noun)) is None:
        return noun
    word = head[1]
    many = f"{word}s"
    for ending, replacement in () if word.isupper() else _ENDINGS:
        if found := re.fullmatch(ending, word, re.IGNORECASE):
            many = word[0] + found.expand(replacement)[1:]
            break
    return noun[: head.start()] + many + noun[head.end() :]


def _key(column: str) -> str:
    """Where ``Panel.labels`` keeps a column's label, apart from a role of the same name."""
    return f"{column} (column)" if column in ROLES else column


@dataclass(frozen=True)
class Names:
    """What to call things, from labels as ``Grid.names`` gives them."""

    labels: Mapping[str, str] = field(default_factory=dict)
    #: For the verdict: long names are cut.
    brief: bool = False
    #: For a paper: a name such as ``a:b`` is put in words, even if no part of it has a label.
    prose: bool = False

    def cut(self, name: object) -> str:
        """Any name, cut if it would crowd the verdict."""
        whole = label_text(name)
        text = " ".join(whole.split()[:_MOST_WORDS])[:_MOST_CHARACTERS]
        return f"{text}..." if self.brief and text.split() != whole.split() else whole

    def column(self, name: object) -> str:
        """A column's label, or else its name."""
        text, is_labelled = self._words(label_text(name))
        return self.cut(text if is_labelled or self.prose else name)

    def _words(self, name: str) -> tuple[str, bool]:
        """A name in words, and whether any of them is a label."""
        if (label := self.labels.get(_key(name))) is not None:
            return label, True
        for pattern, words in _COMPOUNDS:
            if found := re.fullmatch(pattern, name):
                parts = found.groups()
                texts, known = zip(*map(self._words, parts[: words.count("{}")]), strict=True)
                return words.format(*texts, level=parts[-1]), any(known)
        return name, False

    def noun(self, role: str, count: int = 1) -> str:
        """The word for so many of ``"unit"``, ``"period"`` or ``"cluster"``."""
        one = self.labels.get(role, role)
        many = self.labels.get(f"{role}s") or plural(one)
        if self.brief and max(len(one.split()), len(many.split())) > _LONGEST_NOUN:
            one, many = role, plural(role)
        return one if count == 1 else many

    def counted(self, count: int, role: str, adjective: str = "") -> str:
        """Such as ``38 untreated states``."""
        return " ".join(filter(None, [f"{count:,}", adjective, self.noun(role, count)]))

    @property
    def unit_periods(self) -> str:
        """Such as ``state-years``."""
        return f"{self.noun('unit')}-{self.noun('period', 2)}"

    @property
    def cells(self) -> str:
        """The same, if the reader has a word for either."""
        return "cells" if self.unit_periods == "unit-periods" else self.unit_periods

    def effect(self, noun: str = "effect", per_dose: bool = False) -> str:
        """Such as ``effect of Proposition 99 on packs per head``, as far as those are known."""
        of, on = (self.cut(self.labels.get(role, "")) for role in ("treatment", "outcome"))
        of = f"one unit of {of or 'dose'}" if per_dose else of
        return " ".join(filter(None, [noun, of and f"of {of}", on and f"on {on}"]))


def without_underscores(text: str, labels: Mapping[str, str]) -> str:
    """With spaces for those in names such as ``gdp_growth``. A label keeps its own."""
    typed = [each for each in labels.values() if "_" in each]
    pattern = "|".join([*map(re.escape, typed), "_+"])
    return re.sub(pattern, lambda found: found[0] if found[0] in typed else " ", text)


# Reading them


def checked_labels(given: object) -> dict[Hashable, str]:
    if not isinstance(given, Mapping):
        raise PanelError(
            f"labels= must map columns or roles to text, as {{'unit': 'state'}} does. It is a "
            f"{type(given).__name__}."
        )
    for key, text in given.items():
        if not isinstance(text, str) or not text.strip():
            raise PanelError(f"The label of {key!r} is {text!r}. Give some text, or leave it out.")
    return {key: " ".join(text.split()) for key, text in given.items()}


def _meaning(key: Hashable, columns: Collection[Hashable], used: Collection[str]) -> str:
    """The key of ``Panel.labels`` for one that the user gave.

    A role's name means the role, unless the panel uses a column of that name. ``"time"`` and the
    plurals give way to any column, which may be the outcome of another panel.
    """
    is_column = key in used or (key in columns and key in (*_PLURALS, "time"))
    if key not in ROLES or is_column:
        if any(name_key(key) == name_key(each) for each in columns):
            return _key(str(match_name(key, columns, "labels")))
        if name_key(key) not in ROLES:
            raise PanelError(
                f"labels= has {key!r}, which is neither a column nor a role (unit, period, "
                f"treatment, outcome). {nearest(key, [*columns, *ROLES])}"
            )
    return "period" if name_key(key) == "time" else name_key(key)


def _check_nouns(labels: Mapping[str, str]) -> None:
    for role in _NOUNS:
        one, many = labels.get(role), labels.get(f"{role}s")
        if many and not one:
            raise PanelError(f"labels= has the plural '{role}s'. Give the singular too: {role!r}.")
        head = _HEAD.search(one or "")
        if head and not many and re.search("[^aisuA-Z]s$", head[1]) and plural(head[1]) != head[1]:
            raise PanelError(
                f"The {role}'s label, {one!r}, looks like a plural. Give the word for one. If it "
                f"is that, give the plural too, under '{role}s'."
            )


def read_labels(
    given: Mapping[Hashable, str],
    columns: Collection[Hashable],
    in_roles: Mapping[str, str],
    others: Collection[str],
) -> dict[str, str]:
    """By column, as the table spells it, and by role. A role takes its column's if it has none.

    ``in_roles`` has the column of each role, and ``others`` the rest that the panel uses.
    """
    labels: dict[str, str] = {}
    for key, text in checked_labels(given).items():
        meaning = _meaning(key, columns, [*in_roles.values(), *others])
        if labels.setdefault(meaning, text) != text:
            raise PanelError(
                f"labels= calls {key!r} both {labels[meaning]!r} and {text!r}. Keep one of them."
            )
    for role, column in in_roles.items():
        own, general = labels.get(_key(column)), labels.get(role)
        if role == "outcome" and own and general and own != general:
            raise PanelError(
                f"labels= calls the outcome {general!r}, and its column, {column!r}, {own!r}. "
                "Keep one of them."
            )
        if own or general:
            labels[role], labels[_key(column)] = str(general or own), str(own or general)
    for name in others:  # such as an absorbed effect, which is named as it was typed
        if name not in columns:
            spellings = [_key(str(each)) for each in columns if name_key(each) == name_key(name)]
            labels |= {_key(name): labels[each] for each in spellings if each in labels}
    _check_nouns(labels)
    return labels


def without_columns(
    given: Mapping[Hashable, str] | None, skipped: Collection[Hashable]
) -> dict[Hashable, str] | None:
    """The labels but for those of columns that a wide table loses on its way to a long one."""
    if given is None:
        return None
    return {
        key: text
        for key, text in checked_labels(given).items()
        if key in ("outcome", "treatment", *_NOUNS) or not has_names(skipped, [key])
    }


# The outcome


def _inside_log(text: str) -> str | None:
    """``sales`` from ``log(sales)``, ``log_sales`` or ``log of sales``."""
    found = _LOG_OF.fullmatch(text)
    return found and (found["inside"] or found["after"])


def outcome_label(name: str, label: str | None, logged: bool | None) -> str:
    if label is None:
        return name
    if not logged or _inside_log(label):
        return label
    return f"the log of {label}" if label.lower().startswith("the ") else f"log {label}"


def unlogged_label(name: str, label: str | None, logged: bool | None) -> str:
    if not logged:
        return label or name
    return _inside_log(label or name) or label or "the unlogged outcome"
