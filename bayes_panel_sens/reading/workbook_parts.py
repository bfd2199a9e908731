"""Finding the parts of an .xlsx workbook, which may be anywhere that its relationships lead.

calamine looks for them under Excel's names. It would miss styles kept elsewhere, and read dates
as numbers.
"""

from __future__ import annotations

import io
import posixpath
import shutil
import zipfile
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree

from ..errors import PanelError

BOOK, BOOK_LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
_PACKAGE_LINKS = "_rels/.rels"
_SHARED = {"sharedStrings": "xl/sharedStrings.xml", "styles": "xl/styles.xml"}
_SHEETS = ("worksheet", "chartsheet", "dialogsheet", "xlMacrosheet", "xlIntlMacrosheet")
_LINKS = "http://schemas.openxmlformats.org/package/2006/relationships"
_MAIN = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument"


class _Link(NamedTuple):
    id: str
    type: str
    target: str
    #: The member of the archive that it leads to.
    part: str | None

    @property
    def kind(self) -> str:
        return self.type.rpartition("/")[2]


def _key(name: str) -> str:
    return posixpath.normpath(unquote(name).replace("\\", "/")).lstrip("/").lower()


class _Package:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.parts = {_key(name): name for name in archive.namelist()}

    def find(self, *paths: str) -> str | None:
        return next((self.parts[key] for key in map(_key, paths) if key in self.parts), None)

    def links(self, owner: str) -> list[_Link]:
        """The relationships of a part, or for ``""`` those of the package."""
        folder, name = posixpath.split(owner.replace("\\", "/"))
        listed = self.find(f"{folder}/_rels/{name}.rels")
        links = []
        for each in ElementTree.fromstring(self.archive.read(listed)) if listed else ():
            target = each.get("Target", "")
            # Some programs leave out the slash of a path from the root.
            part = self.find(posixpath.join("/", folder, target.replace("\\", "/")), target)
            links.append(_Link(each.get("Id", ""), each.get("Type", ""), target, part))
        return links


def lacking(what: str) -> PanelError:
    return PanelError(f"The workbook lacks {what}. Save it again as .xlsx, or as CSV.")


def _main_part(package: _Package) -> str:
    named = [link for link in package.links("") if link.kind == "officeDocument"]
    book = (named[0].part if named else None) or package.find(BOOK, "xl/workbook.bin")
    if book is None:
        raise lacking("its list of sheets")
    if book.lower().endswith(".bin"):
        raise PanelError("A binary workbook (.xlsb) cannot be read. Save it as .xlsx.")
    if not ElementTree.fromstring(package.archive.read(book)).tag.endswith("workbook"):
        raise PanelError("The file is a document, not a workbook. Save its table as .xlsx or CSV.")
    return book


def _links_xml(links: list[_Link]) -> bytes:
    root = ElementTree.Element("Relationships", xmlns=_LINKS)
    for link in links:
        ElementTree.SubElement(root, "Relationship", Id=link.id, Type=link.type, Target=link.target)
    return ElementTree.tostring(root)


def _rewritten(archive: zipfile.ZipFile, sources: dict[str, str], sheets: list[_Link]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new:
        new.writestr(_PACKAGE_LINKS, _links_xml([_Link("book", _MAIN, BOOK, None)]))
        new.writestr(BOOK_LINKS, _links_xml(sheets))
        for name, source in sources.items():
            with archive.open(source) as old, new.open(name, "w") as copy:
                shutil.copyfileobj(old, copy)
    return packed.getvalue()


def in_usual_places(data: bytes, archive: zipfile.ZipFile) -> bytes:
    """The workbook itself if its parts have Excel's names, or else a copy in which they do."""
    package = _Package(archive)
    book = _main_part(package)
    links = package.links(book)
    sources = {BOOK: book}
    for kind, usual in _SHARED.items():
        linked = next((link.part for link in links if link.kind == kind), None)
        if part := linked or package.find(usual):
            sources[usual] = part
    sheets = [link for link in links if link.kind in _SHEETS]
    if not sheets:
        raise lacking("the links to its sheets")
    is_usual = BOOK_LINKS in archive.namelist() and all(a == b for a, b in sources.items())
    if is_usual and all(
        link.part == f"xl/{link.kind}s/{posixpath.basename(link.target)}"
        and link.target in (f"/{link.part}", str(link.part).removeprefix("xl/"))
        for link in sheets
    ):
        return data
    # A part is copied once however many links lead to it, so the copy stays within the limits.
    targets: dict[str | None, str] = {}
    for at, link in enumerate(sheets):
        folder = "macrosheets" if link.kind.startswith("xl") else f"{link.kind}s"
        target = targets.setdefault(link.part, f"{folder}/sheet{at + 1}.xml")
        sheets[at] = link._replace(target=target)
    sources.update({f"xl/{target}": part for part, target in targets.items() if part})
    return _rewritten(archive, sources, sheets)
