"""Workbook files: their names, and how to open them. openpyxl is imported only when one is met."""

import io
import re
import warnings
import zipfile
from pathlib import Path, PurePath
from typing import Any

ZIP_START = b"PK\x03\x04"
_LINK_TO_DRAWING = re.compile(rb'<Relationship [^>]*/(drawing|pivotTable)"[^>]*/>')
_WITH_SHEET = re.compile(r"(.+?\.xls[xm])#(.+)", re.IGNORECASE | re.DOTALL)


def names_a_workbook(path: str | PurePath) -> bool:
    return Path(path).suffix.lower() == ".xlsx"


def holds_a_workbook(path: str | Path) -> bool:
    """By its content, since release 0.1 wrote CSV under any name."""
    if not Path(path).is_file():
        return False
    with open(path, "rb") as file:
        return file.read(len(ZIP_START)) == ZIP_START


def file_and_sheet(path: str | Path) -> tuple[str | Path, str | None]:
    """`book.xlsx#Plate 2` as its two parts."""
    named = _WITH_SHEET.fullmatch(str(path))
    if named is None or Path(path).exists():
        return path, None
    return named[1], named[2]


def lock_file(path: str | Path) -> Path | None:
    """The file that Excel or LibreOffice keeps beside a workbook while it is open."""
    book = Path(path)
    locks = [book.parent / f"~${book.name}", book.parent / f".~lock.{book.name}#"]
    return next((lock for lock in locks if lock.exists()), None)


def load_workbook(data: bytes, name: str, **options: bool) -> tuple[Any, list[str]]:
    """The workbook, and what openpyxl says that it had to leave out."""
    import openpyxl

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            book = openpyxl.load_workbook(_without_drawings(data), **options)
    except Exception as error:  # a damaged file fails in whichever part of the library meets the damage
        raise ValueError(_why_unreadable(data, name, error)) from None
    if not book.worksheets:
        raise ValueError(f"{name} has no sheet that lipray can read. Save it as an ordinary workbook (.xlsx).")
    return book, [str(warning.message) for warning in caught if warning.category is UserWarning]


def _without_drawings(data: bytes) -> io.BytesIO:
    """openpyxl fails on some charts and pivot tables, and on the links to absent drawings that R's openxlsx writes."""
    bare = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(bare, "w") as target:
        for part in source.namelist():
            content = source.read(part)
            target.writestr(part, _LINK_TO_DRAWING.sub(b"", content) if "worksheets/_rels/" in part else content)
    return bare


def _why_unreadable(data: bytes, name: str, error: Exception) -> str:
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return f"{name} is a workbook that breaks off. If it is still being saved or copied, try again."
    if b"opendocument" in data[:100]:
        return f"{name} is an OpenDocument file (.ods). Save it as .xlsx or as CSV."
    return f"{name} is a zip archive, but no readable workbook ({error}). Save it as .xlsx or as CSV."


def asks_to_be_calculated(data: bytes) -> bool:
    """Whether its writer left the formulas to the spreadsheet. openpyxl says yes where the file says nothing."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return "xl/workbook.xml" in archive.namelist() and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")


def stored_cells(sheet: Any) -> list[Any]:
    """The cells that a sheet stores, row by row. `iter_rows` would build every empty one up to the last format."""
    return [cell for _, cell in sorted(sheet._cells.items())]  # noqa: SLF001
