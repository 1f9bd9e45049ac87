"""Workbook files: their names, and how to open them. openpyxl is imported only when one is met."""

import io
import re
import warnings
import zipfile
from pathlib import Path, PurePath
from typing import Any

from lipray.files import write_atomically

ZIP_START = b"PK\x03\x04"
_WITH_SHEET = re.compile(r"(.+?\.xls[xm])#(.+)", re.IGNORECASE | re.DOTALL)


def names_a_workbook(path: str | PurePath) -> bool:
    return Path(path).suffix.lower() == ".xlsx"


def holds_a_workbook(path: str | Path) -> bool:
    """By its content, whatever its name."""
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
            book = openpyxl.load_workbook(io.BytesIO(data), **options)
    except Exception as error:  # a damaged file fails in whichever part of the library meets the damage
        raise ValueError(why_unreadable(data, name, error)) from None
    if not book.worksheets:
        raise ValueError(f"{name} has no sheet that lipray can read. Save it as an ordinary workbook (.xlsx).")
    return book, [str(warning.message) for warning in caught if warning.category is UserWarning]


def why_unreadable(data: bytes, name: str, error: Exception) -> str:
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return f"{name} is a workbook that breaks off. If it is still being saved or copied, try again."
    if b"opendocument" in data[:100]:
        return f"{name} is an OpenDocument file (.ods). Save it as .xlsx or as CSV."
    return f"{name} is a zip archive, but no readable workbook ({error}). Save it as .xlsx or as CSV."


def asks_to_be_calculated(data: bytes) -> bool:
    """Whether its writer left the formulas to the spreadsheet. openpyxl says yes where the file says nothing."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return "xl/workbook.xml" in archive.namelist() and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")


def replace_file(path: Path, content: bytes) -> None:
    try:
        if path.is_file():
            path.open("r+b").close()  # one that is protected stays as it is
        write_atomically(path, content)
    except PermissionError as error:
        raise OSError(error.errno, f"{error.strerror}. If it is open in a spreadsheet, close it", str(path)) from None
