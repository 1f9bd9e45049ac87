"""Adds a sheet to a workbook without losing anything that a person put there."""

import hashlib
import io
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import openpyxl
from openpyxl.packaging.custom import StringProperty
from openpyxl.utils.datetime import to_excel
from openpyxl.workbook.child import INVALID_TITLE_REGEX
from openpyxl.workbook.properties import CalcProperties
from openpyxl.xml.constants import SHEET_MAIN_NS

from lipray.tables.workbooks import asks_to_be_calculated, holds_a_workbook, load_workbook, lock_file, replace_file

# The parts of a workbook that openpyxl writes back, or that hold nothing of a person's.
_SAFE_PART = re.compile(
    r"\[Content_Types\]\.xml|.*\.rels|.*/|docProps/.*|xl/(workbook|styles|sharedStrings|calcChain)\.xml"
    r"|xl/(worksheets|theme|tables|printerSettings|persons)/[^/]+|xl/comments.*|xl/drawings/.*\.vml"
)
_EMPTY_DRAWING = re.compile(rb"(<\?[^>]*>)?\s*<[^>]*(/>|>\s*</[^>]*>)\s*")  # some programs save one for each sheet
_KINDS = {"chart": "a chart", "media": "a picture", "pivot": "a pivot table", "drawing": "a drawing"}
_TRUTHS = {"=TRUE()": "True", "=FALSE()": "False"}  # as LibreOffice saves them
_LONGEST_TITLE = 31  # Excel's limit
_DIGEST = "lipray: {}"  # the name of the property that holds the digest of a sheet as it was written


def _stored_cells(sheet: Any) -> list[Any]:
    """The cells that a sheet stores, row by row. `iter_rows` would build every empty one up to the last format."""
    return [cell for _, cell in sorted(sheet._cells.items())]  # noqa: SLF001


def set_number(cell: Any, number: float) -> None:
    """openpyxl would write 16 digits, and a float needs up to 17."""
    cell.value = repr(number)
    cell.data_type = "n"


class WorkbookFile:
    """The workbook at a path, or a new one. One that cannot be saved whole is refused when it is opened."""

    def __init__(self, path: str | Path) -> None:
        self._path = path
        self._results: Any = None
        if Path(path).exists() and (lock := lock_file(path)):
            raise ValueError(
                f"{path} is open in a spreadsheet, which would save over what lipray writes. Close it, or name "
                f"another file. If it is closed, delete {lock}."
            )
        if not holds_a_workbook(path):
            self._book = openpyxl.Workbook()
            self._book.remove(self._book.active)
            self._book.properties.creator = "lipray"
            self._book.calculation.fullCalcOnLoad = False
            return
        data = Path(path).read_bytes()
        fragile = zipfile.is_zipfile(path) and _fragile_content(data)
        if not fragile:
            self._book, left_out = load_workbook(data, str(path), rich_text=True)
            fragile = next(iter(left_out), None)
        if fragile:
            raise ValueError(f"{path} holds what lipray could not save again ({fragile}). Name another file.")
        self._results, _ = load_workbook(data, str(path), data_only=True)
        if self._book.calculation:  # openpyxl would set it, and results of 0 would then pass for placeholders
            self._book.calculation.fullCalcOnLoad = asks_to_be_calculated(data)

    def new_sheet(self, title: str) -> Any:
        """It replaces a sheet of this title only if lipray wrote that, and nobody has typed in it."""
        if len(title) > _LONGEST_TITLE or INVALID_TITLE_REGEX.search(title):
            raise ValueError(
                f"A sheet's name has at most {_LONGEST_TITLE} characters, and none of \\/?*:[], not {title!r}."
            )
        book = self._book
        taken = {name.casefold() for name in book.sheetnames}
        free = title
        number = 1
        while free.casefold() in taken:
            if self._is_untouched(free):
                position = book.sheetnames.index(free)
                del book[free]
                return book.create_sheet(free, position)
            number += 1
            suffix = f" ({number})"
            free = title[: _LONGEST_TITLE - len(suffix)] + suffix
        return book.create_sheet(free, 0)  # scripts read the first one

    def _is_untouched(self, title: str) -> bool:
        written = {entry.name: entry.value for entry in self._book.custom_doc_props}
        return title in self._book.sheetnames and written.get(_DIGEST.format(title)) == _digest(self._book[title])

    def save(self, new_sheet: Any) -> None:
        book = self._book
        properties = book.custom_doc_props
        if (name := _DIGEST.format(new_sheet.title)) in properties.names:
            del properties[name]
        properties.append(StringProperty(name=name, value=_digest(new_sheet)))
        book.active = new_sheet
        for sheet in book.worksheets:
            sheet.sheet_view.tabSelected = sheet is new_sheet  # what is typed would go to every selected sheet
            for cell in _stored_cells(sheet):
                if isinstance(cell.value, float):
                    set_number(cell, cell.value)
        results = self._formula_results(new_sheet)
        buffer = io.BytesIO()
        book.save(buffer)
        parts = {sheet.path.lstrip("/"): of_sheet for sheet, of_sheet in results.items()}
        replace_file(Path(self._path), _with_results(buffer, parts, book.epoch))

    def _formula_results(self, new_sheet: Any) -> dict[Any, dict[str, Any]]:
        """The cells with the saved results of each older sheet's formulas, by address.

        A sheet that may read the new one loses them, so that a spreadsheet works them out on opening.
        """
        older = [sheet for sheet in self._book.worksheets if sheet is not new_sheet]
        formulas = {sheet: [cell for cell in _stored_cells(sheet) if cell.data_type == "f"] for sheet in older}
        texts = {sheet.title: [getattr(c.value, "text", c.value) for c in cells] for sheet, cells in formulas.items()}
        stale = _readers(new_sheet.title, texts, self._book)
        if stale & texts.keys():
            self._book.calculation = self._book.calculation or CalcProperties()
            self._book.calculation.fullCalcOnLoad = True
        return {
            sheet: {cell.coordinate: self._results[sheet.title][cell.coordinate] for cell in cells}
            for sheet, cells in formulas.items()
            if cells and sheet.title not in stale
        }


def _readers(title: str, formulas: dict[str, list[Any]], book: Any) -> set[str]:
    """The sheets and the defined names whose formulas may lead to a sheet, directly or through each other."""
    names = [name for holder in (book, *book.worksheets) for name in holder.defined_names.values()]
    texts = [(name.name, name.value) for name in names]
    texts += [(sheet, str(text)) for sheet, of_sheet in formulas.items() for text in of_sheet]
    tables = {sheet.title: list(sheet.tables) for sheet in book.worksheets}
    found = {title}
    while True:
        marks = [re.escape(name.replace("'", "''")) for stale in found for name in (stale, *tables.get(stale, []))]
        # INDIRECT and a range of sheets may read any sheet.
        mention = re.compile(
            rf"(?<!\w)({'|'.join(marks)})(?!\w)|INDIRECT\(|:[^!:()$,+*/-]+!|'[^'!]*:[^'!]*'!", re.IGNORECASE
        )
        if not (more := {name for name, text in texts if mention.search(text or "")} - found):
            return found
        found |= more


def _fragile_content(data: bytes) -> str | None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [part for part in archive.namelist() if not _SAFE_PART.fullmatch(part)]
        parts = [part for part in parts if not _EMPTY_DRAWING.fullmatch(archive.read(part))]
    kinds = (words for kind, words in _KINDS.items() if any(kind in part for part in parts))
    return next(kinds, parts[0] if parts else None)


def _digest(sheet: Any) -> str:
    """Of the contents, with numbers to the digits that every spreadsheet keeps."""
    contents = []
    for cell in _stored_cells(sheet):
        is_number = cell.data_type == "n" and cell.value is not None
        text = f"{float(cell.value):.12g}" if is_number else str("" if cell.value is None else cell.value)
        text = _TRUTHS.get(text, text)
        if text or cell.comment:
            contents.append((cell.coordinate, text, cell.comment and cell.comment.text))
    return hashlib.sha256(repr(contents).encode()).hexdigest()


def _with_results(saved: io.BytesIO, results: dict[str, dict[str, Any]], epoch: Any) -> bytes:
    """openpyxl saves a formula without its result, which only a spreadsheet could work out again."""
    ElementTree.register_namespace("", SHEET_MAIN_NS)
    whole = io.BytesIO()
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(whole, "w", zipfile.ZIP_DEFLATED) as target:
        for part in source.namelist():
            content = source.read(part)
            if part in results:
                root = ElementTree.fromstring(content)
                for element in root.iter(f"{{{SHEET_MAIN_NS}}}c"):
                    if (result := results[part].get(element.attrib["r"])) is not None:
                        _put_result(element, result, epoch)
                content = ElementTree.tostring(root, "utf-8")
            target.writestr(part, content)
    return whole.getvalue()


def _put_result(element: ElementTree.Element, result: Any, epoch: Any) -> None:
    value = result.value
    if result.data_type == "d":
        value = to_excel(value, epoch)
    elif result.data_type != "n":
        element.set("t", "str" if result.data_type == "s" else result.data_type)
    slot = element.find(f"{{{SHEET_MAIN_NS}}}v")
    if slot is not None and value is not None:
        slot.text = str(int(value) if isinstance(value, bool) else value)
