"""Numbers written as text: decimal marks, thousands separators, signs and missing values."""

import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing
from ..notes import Code, Note
from .columns import as_list

MISSING = frozenset(
    ["", ".", "..", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat", "n.a.", "-", ":"]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]  # Stata's extended missing values
)
#: Stands in a table for a spreadsheet's formula that was never calculated.
UNSAVED_FORMULA = "#FORMULA!"
_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|#+)|Err:5\d\d")
_SPACES = " \u00a0\u202f\u2009'\u2019"
_GAP = "[ \u00a0\u202f\u2009]*"
_SIGN = re.compile(
    r"(?:US|AU|NZ|HK|CA|[RACS])?\$|[€£¥￥₹₩₽₺₪₫₴₦₱฿%‰円元]"
    r"|USD|EUR|GBP|JPY|CHF|CNY|CAD|AUD|INR|SEK|NOK|DKK|PLN|zł|Kč|kr\.?"
)


def check_readable(values: Iterable[object], name: Hashable) -> None:
    """Refuse a column's values if a spreadsheet left an error or an unsaved formula among them."""
    odd = [value for value in values if isinstance(value, str) and value.startswith(("#", "Err:"))]
    if UNSAVED_FORMULA in odd:
        raise PanelError(
            f"Column {name!r} has a formula with no saved value. Open the workbook in a "
            "spreadsheet program and save it, so that its formulas are calculated."
        )
    if errors := [value for value in odd if _ERROR.fullmatch(value)]:
        raise PanelError(
            f"Column {name!r} has the spreadsheet error {listing(errors)}. Correct those cells, "
            "or if they stand for missing numbers, list the error in missing= (--missing)."
        )


def _pattern(decimal: str) -> str:
    mark, group = ("\\.", ",") if decimal == "." else (",", "\\.")
    whole = (
        rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+"
        rf"|[1-9][0-9]?(?:{group}[0-9][0-9])+{group}[0-9]{{3}})"  # Indian grouping, 12,34,567
    )
    number = rf"(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?"
    return rf"[+-]?(?:{number}|[iI][nN][fF](?:inity|INITY)?)"


def present(text: pd.Series) -> pd.Series:
    """The entries that are not a spelling of 'missing', trimmed, with a plain minus sign."""
    text = text.dropna().astype("string").str.strip()
    return text[~text.str.lower().isin(MISSING)].str.replace("\u2212", "-", regex=False)


def all_match(text: pd.Series, pattern: str) -> bool:
    """Whether every entry matches. The first few are tried first, since most misfits fail there."""
    if not all(re.fullmatch(pattern, each) for each in text.iloc[:5].tolist()):
        return False
    return bool(text.str.fullmatch(pattern).all())


def fitting_decimals(text: pd.Series) -> set[str]:
    """The decimal marks under which every entry is a number."""
    return {mark for mark in ".," if all_match(text, _pattern(mark))}


def any_number(text: pd.Series) -> bool:
    """Whether some entry is a number, under either decimal mark."""
    return any(text.str.fullmatch(_pattern(mark)).any() for mark in ".,")


def depends_on_mark(text: pd.Series) -> bool:
    return bool(text.str.contains("[.,]").any())


def convert(text: pd.Series, decimal: str) -> pd.Series:
    """Entries that fit ``decimal``, as floats."""
    plain = text.str.replace(f"[{',' if decimal == '.' else '.'}{_SPACES}]", "", regex=True)
    return plain.str.replace(",", ".", regex=False).astype("float64")


def without_sign(text: pd.Series) -> tuple[pd.Series, str | None]:
    """The entries without the currency or percent sign that all but zero carry, and that sign."""
    signs = (_SIGN.search(each) for each in text.iloc[:50].tolist())
    sign = next((match[0] for match in signs if match), None)
    if sign is None:
        return text, None
    mark = re.escape(sign)
    inner = f"[0-9.,{_SPACES}]*[0-9]"
    before, after = rf"{mark}{_GAP}[-+(]?{inner}\)?", rf"{inner}\)?{_GAP}{mark}\)?"
    signed = text.str.fullmatch(rf"[-+(]?{_GAP}(?:{before}|{after})|0(?:[.,]0+)?")
    if (~signed & text.str.contains("[0-9]")).any():
        return text, None
    bare = text.str.replace(f"{_GAP}{mark}{_GAP}", "", regex=True)
    bare = bare.str.replace(r"^\((.*)\)$", r"-\1", regex=True)  # accountants write -5 as (5)
    return bare.where(signed, text), sign


def sign_note(name: Hashable, sign: str) -> Note:
    text = f"The sign {sign} was taken off the numbers in {name!r}; they are otherwise as written."
    return Note(Code.READ_AS, text, column=str(name), sign=sign)


def as_words(missing: object) -> tuple[str, ...]:
    """The option ``missing`` as a tuple of text."""
    return tuple(str(word).strip() for word in as_list(missing))


def is_missing_word(column: pd.Series, words: Sequence[str]) -> np.ndarray:
    """For each cell, whether it is one of the words, in any case, or the number that one spells."""
    codes, uniques = pd.factorize(column)
    text = pd.Series(uniques).astype("string").str.strip()
    listed = text.str.lower().isin([word.lower() for word in words]).to_numpy()
    if numbers := [float(word) for word in words if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", word)]:
        plain = text.str.replace(r",(0+)$", r".\1", regex=True).replace("", None)
        listed = listed | pd.to_numeric(plain, errors="coerce").isin(numbers).to_numpy(dtype=bool)
    return np.append(listed, False)[codes]


def missing_note(count: int, words: Sequence[str], place: str, **values: object) -> Note:
    text = f"Read {counted(count, 'cell')} {place} as missing: {listing(map(repr, words))}."
    return Note(Code.READ_AS_MISSING, text, None, count=count, words=tuple(words), **values)


def _not_numbers(
    text: pd.Series, decimal: str | None, codes: np.ndarray, name: Hashable
) -> PanelError:
    mark = decimal or max(".,", key=lambda each: text.str.fullmatch(_pattern(each)).sum())
    bad = text[~text.str.fullmatch(_pattern(mark))]
    fix = (
        "If they mean a missing value, list them in missing= (--missing); but leaving out "
        "outcomes that were withheld for being small biases the effect. Otherwise correct them, "
        "or code a category as 0/1 columns."
    )
    if any(_SIGN.search(each) and re.search("[0-9]", each) for each in bad.iloc[:50]):
        fix = "A currency or percent sign must be the same on every number. Convert them to one."
    return PanelError(
        f"Column {name!r} must hold numbers (decimal mark {mark!r}), but has "
        f"{listing(map(repr, bad), len(bad))}, first in data row "
        f"{int(np.argmax(codes == bad.index[0])) + 1}. {fix}"
    )


def to_numbers(
    column: pd.Series, decimal: str | None, notes: list[Note] | None = None
) -> np.ndarray:
    """A column as floats, NaN where missing. Text is parsed, or refused with the reason."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)

    codes, uniques = pd.factorize(column)
    values = np.full(len(uniques) + 1, np.nan)
    words = {}
    for at, value in enumerate(uniques.tolist()):
        try:
            if isinstance(value, str):
                raise TypeError
            values[at] = float(value)
        except (TypeError, ValueError, OverflowError):
            words[at] = str(value)
    check_readable(words.values(), column.name)
    text, sign = present(pd.Series(words, dtype=object)), None
    if not np.nan_to_num(values).any():  # beside bare numbers, 12% could be 12 or 0.12
        text, sign = without_sign(text)
    decimals = fitting_decimals(text) & set(decimal or ".,")
    if not decimals:
        raise _not_numbers(text, decimal, codes, column.name)
    if len(decimals) == 2 and depends_on_mark(text):
        example = text[text.str.contains("[.,]")].iloc[0]
        raise PanelError(
            f"In column {column.name!r}, {example!r} could have a decimal mark or a thousands "
            'separator. State the decimal mark: decimal="." or decimal="," (--decimal).'
        )
    if sign and notes is not None:
        notes.append(sign_note(column.name, sign))
    values[text.index.to_numpy(dtype=int)] = convert(text, max(decimals)).to_numpy()
    return values[codes]
