"""Workbooks are read as a person sees them, and writing one loses nothing."""

import datetime
import io
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.chart import BarChart, Reference
from openpyxl.comments import Comment
from openpyxl.workbook.defined_name import DefinedName

from lipray import LiprayWarning
from lipray.tables import Layout, read_table, write_table
from workbooks import edit, save_results, workbook


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.xlsx"


def numbers(table, name, is_plausible=None):
    return [table.number(row, table.column(name), is_plausible) for row in table.rows]


def test_a_number_cell_needs_no_guess_but_a_text_cell_may(path):
    workbook(path, Data=[["a", "b", "c"], [1.234, "12,5", 2.5], [1e-20, "1.250,5", "1,234"]])
    table = read_table(path)
    assert (numbers(table, "a"), numbers(table, "b")) == ([1.234, 1e-20], [12.5, 1250.5])
    workbook(path, Data=[["c"], [2.5], ["1,234"]])
    with pytest.raises(ValueError, match=r"book.xlsx, cell A3 \('c'\): '1,234' may mean 1.234 or 1234"):
        numbers(read_table(path), "c")


def test_per_cent_cells_are_read_as_shown_unless_only_the_fraction_is_in_range(path):
    rows = [["value", "share", "literal", "mixed"], [0.07, 0.25, 61, 0.5], [0.01234, 0.5, 62, 50]]
    workbook(path, Data=rows)
    with edit(path) as sheet:
        for address in ("A2", "A3", "B2", "B3", "D2"):
            sheet[address].number_format = "0%"
        sheet["C2"].number_format = '0"%"'
    table = read_table(path)
    with pytest.warns(LiprayWarning, match="50% is read as 50"):
        assert numbers(table, "value") == [7, 1.234]
    assert numbers(table, "share", lambda share: share <= 1) == [0.25, 0.5]
    assert numbers(table, "literal") == [61, 62]
    with pytest.raises(ValueError, match=r"cell D2 .* is in per cent, and other numbers"):
        numbers(table, "mixed")


def test_titles_captions_totals_and_merged_and_hidden_cells(path):
    rows = [["Screen 4"], [], [None, "dose", "salt", "Results"], [None, None, None, "value", "lot"]]
    rows += [[None, 1, "NaCl", 10, 417], [None, "Day 2"], [None, 2, None, 20, 418], [None, 3, "KBr", 30, 419]]
    workbook(path, Data=[*rows, [None, "Total", None, "=SUM(D5:D8)"], [], [None, "Weighed by Kim"]])
    with edit(path) as sheet:
        for area in ("A1:E1", "B3:B4", "C3:C4", "D3:E3", "B6:E6"):
            sheet.merge_cells(area)
        sheet["C7"] = "KCl"
        sheet.merge_cells("C7:C8")
        sheet["E5"].number_format = "00000"
        sheet.row_dimensions[7].hidden = True
        sheet.column_dimensions["C"].hidden = True
        sheet["XFD1048576"].number_format = "0.0"
    with pytest.warns(LiprayWarning) as caught:
        table = read_table(path, ["dose", "salt", "value"])
    assert (numbers(table, "dose"), numbers(table, "value")) == ([1, 2, 3], [10, 20, 30])
    assert table.texts(table.column("salt")) == ["NaCl", "KCl", "KCl"]
    assert table.texts(table.column("lot"))[0] == "00417"
    said = " ".join(str(warning.message) for warning in caught)
    assert re.search("row 6 holds only words.*row 9 sums up", said)


def test_dates_are_text_and_never_numbers(path):
    cells = [datetime.date(2026, 5, 12), datetime.datetime(2026, 5, 12, 9, 30), datetime.timedelta(hours=26.5)]
    workbook(path, Data=[["n", "when"], *([1, cell] for cell in cells)])
    table = read_table(path)
    assert table.texts(1) == ["2026-05-12", "2026-05-12 09:30:00", "26:30:00"]
    with pytest.raises(ValueError, match=r"cell B2 .* but a date or a time"):
        numbers(table, "when")


def test_a_formula_gives_its_saved_result_or_an_error(path):
    workbook(path, Data=[["a", "value"], [2, "=A2*3"], [4, '=IF(A3>9,1,"")']])
    with pytest.raises(ValueError, match=r"cell B2 .*: the formula =A2\*3 has no saved result"):
        numbers(read_table(path), "value")
    save_results(path, B2=6, B3="")
    assert numbers(read_table(path), "value") == [6, None]


def test_the_zeros_that_a_library_saves_for_formulas_are_no_results(path):
    workbook(path, Data=[["a", "value"], [2, "=A2-2"]])
    save_results(path, calculated=False, B2=0)
    with pytest.raises(ValueError, match="no saved result"):
        numbers(read_table(path), "value")
    save_results(path, B2=0)
    write_table(path, ["other"], [[1]])
    assert numbers(read_table(path, ["value"]), "value") == [0]


def test_the_sheet_is_found_by_its_columns_or_named(path):
    workbook(
        path, Notes=[["About", "this"], ["Kim", "May"]], Cold=[["t", "v"], [1, 2]], Stock=[["salt", "g"], ["a", 9]]
    )
    assert numbers(read_table(path, ["t"]), "v") == [2]
    with pytest.raises(ValueError, match=r"""'Cold', 'Stock'. Name one, as in ".*book.xlsx#Cold"""):
        read_table(path)
    assert numbers(read_table(f"{path}#stock"), "g") == [9]
    with pytest.raises(ValueError, match=r"no sheet 'Stok'. Did you mean 'Stock'"):
        read_table(f"{path}#Stok")
    with edit(path) as sheet:
        sheet.parent["Cold"].sheet_state = "hidden"
    assert read_table(path).columns == ["salt", "g"]


def test_what_is_written_is_read_back_and_no_text_is_a_formula(path):
    texts = ["=1+1", "-OH", "'=x", "#N/A", "007", "1-2", "a\x1b\r\nb", "_x0041_", "é"]
    write_table(path, ["=name", "x"], [[text, 0.1 + 0.2] for text in texts] + [[True, 2**60]])
    table = read_table(path)
    assert table.columns == ["=name", "x"] and [row.cells[0] for row in table.rows] == [*texts, "True"]
    assert numbers(table, "x")[0] == 0.1 + 0.2 and table.texts(1)[-1] == str(2**60)
    cells = [cell for (cell, _) in openpyxl.load_workbook(path).active.iter_rows()][:-1]
    assert {cell.data_type for cell in cells} == {"s"} and cells[1].value == "=1+1"


def test_writing_keeps_other_sheets_with_their_formulas_results_and_comments(path):
    workbook(path, Mine=[["a", "value", "word"], [0.5, "=A2*3", '="a"&"b"'], [1, "=1/0", "=A3>0"]])
    with edit(path) as sheet:
        sheet["A2"].comment = Comment("cloudy", "Kim")
    save_results(path, B2=1.5, C2="ab", B3="#DIV/0!", C3=True)
    assert write_table(path, ["x"], [[1]], layout=Layout("mine")).endswith("sheet 'mine (2)'")
    book = openpyxl.load_workbook(path)
    assert (book["Mine"]["B2"].value, book["Mine"]["A2"].comment.text) == ("=A2*3", "cloudy")
    assert [sheet.title for sheet in book if sheet.sheet_view.tabSelected] == [book.active.title] == ["mine (2)"]
    assert [row.cells for row in read_table(f"{path}#Mine").rows] == [["0.5", "1.5", "ab"], ["1", "#DIV/0!", "True"]]


def test_a_sheet_is_replaced_only_if_nobody_typed_in_it(path):
    for value in (0.1, 0.2):
        write_table(path, ["x"], [[value]])
    with edit(path) as sheet:
        assert sheet.parent.sheetnames == ["Table"] and sheet["A2"].value == 0.2
        sheet["B2"] = 0
    write_table(path, ["x"], [[0.3]])
    assert {sheet.title: sheet["A2"].value for sheet in openpyxl.load_workbook(path)} == {
        "Table": 0.2,
        "Table (2)": 0.3,
    }


def test_formulas_that_read_a_replaced_sheet_lose_their_results(path):
    write_table(path, ["x"], [[1]], layout=Layout("All trials"))
    formulas = {"direct": "=SUM('All trials'!A:A)", "onward": "=direct!A1*2", "named": "=SUM(xs)", "own": "=1+2"}
    for title, formula in formulas.items():
        with edit(path) as sheet:
            sheet.parent.create_sheet(title)["A1"] = formula
            sheet.parent.defined_names["xs"] = DefinedName("xs", attr_text="'All trials'!$A:$A")
    for number in range(2, 6):
        save_results(path, sheet=number, A1=3)
    write_table(path, ["x"], [[5]], layout=Layout("All trials"))
    saved, book = openpyxl.load_workbook(path, data_only=True), openpyxl.load_workbook(path)
    assert [saved[title]["A1"].value for title in formulas] == [None, None, None, 3]
    assert {title: book[title]["A1"].value for title in formulas} == formulas


def test_a_value_in_the_far_corner_is_refused_before_it_fills_the_memory(path):
    workbook(path, Data=[["x"], [1]])
    with edit(path) as sheet:
        sheet["XFD20000"] = 1
    with pytest.raises(ValueError, match="reaches to XFD20000"):
        read_table(path)


def test_a_workbook_that_cannot_be_saved_whole_is_left_alone(path):
    workbook(path, Data=[["x"], [1]])
    with edit(path) as sheet:
        chart = BarChart()
        chart.add_data(Reference(sheet, 1, 2))
        sheet.add_chart(chart)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"could not save again \(a chart\). Name another file"):
        write_table(path, ["x"], [[2]])
    assert path.read_bytes() == before and numbers(read_table(path), "x") == [1]
    with zipfile.ZipFile(io.BytesIO(before)) as source, zipfile.ZipFile(path, "w") as dangling:
        for part in (part for part in source.namelist() if "drawings/" not in part):
            dangling.writestr(part, source.read(part))
    assert numbers(read_table(path), "x") == [1]


@pytest.mark.parametrize("lock", ["~$book.xlsx", ".~lock.book.xlsx#"])
def test_a_workbook_that_is_open_is_read_but_not_written(path, lock):
    workbook(path, Data=[["x"], [1]])
    path.with_name(lock).touch()
    with pytest.warns(LiprayWarning, match="Only what has been saved"):
        assert numbers(read_table(path), "x") == [1]
    with pytest.raises(ValueError, match="is open in a spreadsheet"):
        write_table(path, ["x"], [[2]])


def test_a_write_that_fails_leaves_the_old_workbook(path, monkeypatch):
    workbook(path, Data=[["x"], [1]])

    def deny(*_):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(Path, "replace", deny)
    with pytest.raises(OSError, match="close it"):
        write_table(path, ["y"], [[2]])
    assert list(path.parent.iterdir()) == [path] and read_table(path).columns == ["x"]


def test_the_content_decides_and_not_the_name(path):
    path.write_text("id,value\n0,1.5\n")
    assert numbers(read_table(path), "value") == [1.5]
    workbook(path, Data=[["value"], [2.5]])
    assert numbers(read_table(path.rename(path.with_suffix(".csv"))), "value") == [2.5]
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    with pytest.raises(ValueError, match=r"OpenDocument.*Save it as .xlsx"):
        read_table(path)


def test_csv_does_not_load_openpyxl(tmp_path):
    code = "import sys; from lipray.tables import *; write_table('t', 'a', [[1]]); read_table('t'); print(*sys.modules)"
    assert (
        b"openpyxl"
        not in subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True).stdout
    )
