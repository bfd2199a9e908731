"""From a file's bytes to its text. Where the file does not name its encoding, it is guessed."""

import codecs
import re
import unicodedata
from collections.abc import Hashable, Sequence

from ..errors import PanelError, name_key
from ..notes import Code, Note

#: UTF-32 comes first, since one of its marks begins with one of UTF-16's.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-8": (codecs.BOM_UTF8,),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257"]
#: The bytes of the common characters of each East Asian code page. Korean's range lies within
#: Chinese's, so it comes first and wins a tie.
_COMMON_CHARACTERS = {
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "cp949": rb"[\xa1\xb0-\xc8][\xa1-\xfe]",
    "cp936": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6].",
}
_GUESSED = [*_LATIN, "cp1251", "cp1253", *_COMMON_CHARACTERS]
#: Chosen only if a column name shows them to be right.
_RARER = ["cp1255", "cp1256", "cp874", "euc_jp", "mac_roman", "cp850", "cp866", "koi8_r"]
_WESTERN_SIGNS = "\u00a0\u2018\u2019\u201c\u201d\u2013\u2014€£°²³§©«»º±…"
#: The accented letters of the languages that other Latin code pages serve.
_ALPHABETS = {
    "cp1250": ("ąćęłńóśźż", "áäčďéěíĺľňóôŕřšťúůýž", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "cp1254": ("âçğ\u0131îöşûüİ",),
    "cp1257": ("āčēģīķļņšūž", "ąčęėįšųūž"),
}
#: A word with at least one byte outside ASCII.
_WORD = re.compile(rb"(?<![\x40-\x7e])[\x40-\x7e]*[\x80-\xff][\x40-\x7e\x80-\xff]*")


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def _looks_western(word: bytes) -> bool:
    """Whether it reads as plain letters with an accent here and there, or as a lone sign."""
    text = word.decode("cp1252", errors="replace")
    for before, character in zip(" " + text, text, strict=False):
        category = unicodedata.category(character)
        if character.isascii() or character in _WESTERN_SIGNS:
            continue
        if category not in ("Ll", "Lu") or (category == "Lu" and before.islower()):
            return False
    crowded = re.search(rb"[\x80-\xff]{3}|^[\x80-\xff]{2}$|^[\x81-\x89\x8b\x92]", word)
    return crowded is None and not re.search(r"[^\W\d][£³º±][a-z]|£[^\W\d]", text)


def _fits_an_alphabet(words: bytes, page: str) -> bool:
    special = {each for each in _decoded(words, page) or "" if not each.isascii()}
    return any(special <= {*letters, *letters.upper()} for letters in _ALPHABETS.get(page, ()))


def _common_share(words: bytes, page: str) -> float:
    characters = {each for each in _decoded(words, page) or "" if not each.isascii()}
    stored = [each.encode(page, errors="replace") for each in characters]
    n_common = sum(bool(re.fullmatch(_COMMON_CHARACTERS[page], each, re.DOTALL)) for each in stored)
    return n_common / max(len(stored), 1)


def _likeliest(words: list[bytes], pages: list[str]) -> str:
    """The best code page. charset_normalizer needs more text than a table's labels give, so
    the spelling of the words narrows the choice first.
    """
    from charset_normalizer import from_bytes

    sample = b" ".join(words)
    if sum(map(_looks_western, words)) >= 0.9 * len(words):
        pages = [page for page in pages if page in _LATIN] or pages
    elif fitting := [page for page in pages if _fits_an_alphabet(sample, page)]:
        mostly_plain = len(sample.decode("ascii", "ignore").replace(" ", "")) > len(sample) / 2
        pages = fitting if mostly_plain else pages
    shares = {page: _common_share(sample, page) for page in pages if page in _COMMON_CHARACTERS}
    if shares and max(shares.values()) >= 0.85:
        return max(shares, key=shares.__getitem__)
    pages = [page for page in pages if shares.get(page, 1) >= 0.5] or pages
    matches = list(from_bytes(sample, cp_isolation=pages))
    western = [match for match in matches if "cp1252" in match.could_be_from_charset]
    if not matches or (western and western[0].chaos <= matches[0].chaos + 0.1):
        return pages[0]
    return matches[0].encoding


def _refuse_mixed(data: bytes) -> None:
    """Read under a code page, UTF-8 with a few stray bytes would split one label into two."""
    text = data.decode(errors="replace")
    broken = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) - broken > 2 * broken:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise PanelError(
            f"The file is UTF-8 except in a few places, first on line {line}. Retype those "
            "characters, or name its encoding with encoding= (--encoding)."
        )


def guess_encoding(data: bytes, needs: Sequence[Hashable], notes: list[Note]) -> str:
    """UTF-8 if it fits, or else a code page: if possible, one that spells the needed columns."""
    names = [name_key(name) for name in needs if not str(name).isascii()]

    def shows_names(encoding: str) -> bool:
        head = name_key(data[:200_000].decode(encoding, "ignore")) if names else ""
        return bool(names) and all(name in head for name in names)

    # A few characters of another code page can be valid UTF-8 by chance, so the names are checked.
    is_utf8 = _decoded(data, "utf-8") is not None
    if is_utf8 and (not names or shows_names("utf-8")):
        return "utf-8"
    words = list(dict.fromkeys(_WORD.findall(data)))[:5000]
    sample = b" ".join(words)
    possible = [page for page in [*_GUESSED, *_RARER] if _decoded(sample, page) is not None]
    shown = [page for page in possible if shows_names(page)]
    if not shown:
        if is_utf8:
            return "utf-8"
        _refuse_mixed(data)
    pages = [page for page in shown or possible if page in _GUESSED] or shown[:1] or ["cp1252"]
    encoding = pages[0] if len(pages) == 1 else _likeliest(words, pages)
    basis = "which fits the column names" if shown else "which is a guess"
    text = (
        f"The file is not UTF-8 and was read as {encoding}, {basis}. Numbers are not affected; "
        "if labels look wrong, name the code page with encoding= (--encoding)."
    )
    notes.append(Note(Code.READ_AS, text, encoding=encoding, fits_names=bool(shown)))
    return encoding


def decode_as(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise PanelError(
            f"The file cannot be read as {encoding} ({error}). Name its encoding with encoding= "
            "(--encoding), or save it as UTF-8."
        ) from None


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte order mark names, or that UTF-16's many zero bytes show."""
    for name, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return name
    if data[:2000].count(0) > len(data[:2000]) / 4:
        return "utf-16-be" if data[0:2000:2].count(0) > data[1:2000:2].count(0) else "utf-16-le"
    return None


def decode(data: bytes, encoding: str | None, needs: Sequence[Hashable], notes: list[Note]) -> str:
    """The text of a file, with Unix line ends."""
    encoding = encoding or _marked_encoding(data)
    if encoding is None:
        encoding = "ascii" if data.isascii() else guess_encoding(data, needs, notes)
    text = decode_as(data, encoding).lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise PanelError(
            f"Line {line} has a null byte, so the file is damaged or is not text. Supported: CSV, "
            "TSV, workbooks, Parquet, and Stata, SPSS, SAS and R files."
        )
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text
