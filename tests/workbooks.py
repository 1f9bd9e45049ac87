"""Workbooks as a person or a spreadsheet leaves them."""

import re
import zipfile
from contextlib import contextmanager

import openpyxl


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


@contextmanager
def edit(path):
    book = openpyxl.load_workbook(path)
    yield book.active
    book.save(path)


def save_results(path, calculated=True, sheet=1, **results):
    """Give a sheet's formulas their results, by address, which openpyxl cannot."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = f"xl/worksheets/sheet{sheet}.xml"
    for address, result in results.items():
        kind = {bool: "b", str: "e" if str(result).startswith("#") else "str"}.get(type(result), "n")
        value = int(result) if kind == "b" else result
        pattern = rf'(<c r="{address}"[^>]*?)(?: t="\w+")?>(<f>[^<]*</f>).*?</c>'
        parts[sheet], found = re.subn(pattern, rf'\1 t="{kind}">\2<v>{value}</v></c>', parts[sheet])
        assert found
    if calculated:
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
