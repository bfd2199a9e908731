"""``labels=``: the reader's words for a panel's columns and roles."""

import re
from collections.abc import Hashable, Mapping

_LOG_OF = re.compile(r"(?:log|ln)(?:\((?P<inside>.+)\)|(?: of)? (?P<after>.+))", re.IGNORECASE)


def read_labels(given: Mapping[Hashable, str] | None, outcome: str) -> dict[str, str]:
    """By column, or by role. The outcome's is under ``"outcome"``."""
    return {"outcome" if key == outcome else str(key): text for key, text in (given or {}).items()}


def _inside_log(text: str) -> str | None:
    """``sales`` from ``log(sales)``, ``log sales`` or ``log of sales``."""
    found = _LOG_OF.fullmatch(text)
    return found and (found["inside"] or found["after"])


def outcome_label(name: str, label: str | None, logged: bool | None) -> str:
    if label is None:
        return name
    return f"log {label}" if logged and not _inside_log(label) else label


def unlogged_label(name: str, label: str | None, logged: bool | None) -> str:
    if not logged:
        return label or name
    return _inside_log(label or name) or label or "the unlogged outcome"
