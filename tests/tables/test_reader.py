import math
import re
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lipray import LiprayWarning
from lipray.tables import format_table, read_table, write_table

CLEAN = "temp,solvent,value\n20.5,éther,-1281.25\n0.125,eau,7\n33,eau,0.5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [(20.5, "éther", -1281.25), (0.125, "eau", 7), (33, "eau", 0.5)]
seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def read(path, content, *hints):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, *hints)


def contents(table):
    temp, solvent, value = map(table.column, ["temp", "solvent", "value"])
    return [(table.number(row, temp), table.text(row, solvent), table.number(row, value)) for row in table.rows]


def column(table, name):
    return [table.number(row, table.column(name)) for row in table.rows]


FORMS = {
    "clean": CLEAN,
    **{f"separator {s!r}": CLEAN.replace(",", s) for s in (";", "\t", "|", ", ", "   ")},
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,\n", ",\n")},
    "decimal commas": GERMAN,
    "decimal commas in UTF-16 with tabs": GERMAN.replace(";", "\t").encode("utf-16"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": GERMAN.replace("1281", "1.281"),
    "thousands spaces": GERMAN.replace("1281", "1\u202f281"),
    "thousands commas": CLEAN.replace("-1281.25", '"-1,281.25"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "header in capitals, with a unit": CLEAN.replace("temp,solvent,value", " TEMP (°C),Solvent ,Value"),
    "title": "Screening, plate 3\n\n" + CLEAN,
    "padded title": "Screening;;\nExported;2024;\n;;\n" + GERMAN,
    "long title": "Screening, plate 3, bench 2, second try\n" + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "numpy's header": "# " + CLEAN.replace(",", " "),
    "remark": CLEAN + "# checked twice\n",
    "two files joined": CLEAN.replace("\n33", "\ntemp,solvent,value\n33"),
    "accents apart": unicodedata.normalize("NFD", CLEAN),
    "a second header in another order": CLEAN.replace("33,eau,0.5", "Value,temp,solvent\n0.5,33,eau"),
    "a remark with numbers, between spaces": CLEAN.replace(",", " ") + "# wall time 42.5\n",
    "no last line end": CLEAN.rstrip(),
}


@pytest.mark.parametrize("hints", [[], ["temp", "value"]])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(path, form, hints):
    assert contents(read(path, FORMS[form], hints)) == ROWS


@pytest.mark.parametrize("code", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize("name", ["T (°C)", "t (µs)", "Größe", "año €", "m³/h", "Å", "ação"])
def test_a_short_header_keeps_its_letters(path, name, code):
    assert read(path, f"{name},value\n1,2\n".encode(code)).columns == [name, "value"]


@pytest.mark.parametrize(("page", "name"), [("cp1251", "вода"), ("cp1250", "dusičná"), ("cp932", "触媒")])
def test_a_name_in_another_code_page_is_refused_with_advice(path, page, name):
    with pytest.raises(ValueError, match=r"(?i)save it as UTF-8"):
        read(path, f"{name},value\n1,2\n".encode(page), [name]).column(name)


@pytest.mark.parametrize(
    ("name", "heading"),
    [
        ("Time", "time (h)"),
        ("time (h)", "Time"),
        ("t(s)", "T [s]"),
        ("flow_rate", "Flow rate"),
        ("t", "# t"),
        ("P (mW)", "p (mw)"),
        ("V (mL)", "V (ML)"),
        ("MW", "mw"),
        ("E (MPa)", "E [MPA]"),
    ],
)
def test_case_spacing_and_a_unit_on_one_side_are_ignored(path, name, heading):
    assert read(path, f"{heading},y\n1,2\n").column(name) == 0


@pytest.mark.parametrize(
    ("name", "heading"),
    [
        ("Im(Z)", "-Im(Z)"),
        ("G'", "G''"),
        ("Yield (%)", "Yield (g)"),
        ("t (s)", "t [min]"),
        ("P (mW)", "P [MW]"),
        ("E (MPa s)", "e (mpa s)"),
        ("power_mW", "Power_MW"),
        ("Na", "Na+"),
        ("AB", "A/B"),
    ],
)
def test_signs_and_other_units_make_another_name(path, name, heading):
    with pytest.raises(ValueError, match=re.escape(f"no column {name!r}, only {heading!r}")):
        read(path, f"x,{heading}\n1,2\n", [name]).column(name)


def test_a_column_that_fits_two_names_is_refused(path):
    with pytest.raises(ValueError, match=r"'T' could be 'T \(in\)' or 'T \(out\)'"):
        read(path, "T,y\n1,2\n").find(["T (in)", "T (out)"])


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("a,value\n1,1.234\n", [1.234]),
        ("a;value\n1;1,234\n", [1.234]),
        ("a;value\n0.5;1.234\n", [1.234]),
        ("a;value\n1;1.234\n2;2,5\n", [1234, 2.5]),
        ("a;value\n1.250,5;593\n48,25;1.791\n", [593, 1791]),
        ('a,value\n0.5,"1,234"\n', [1234]),
        ("a\tvalue\n0,5\t1,234\n", [1.234]),
        ("value\n1,5\n2,25\n", [1.5, 2.25]),
        ("a,value\n1,1.0D-03\n2,\n3\n", [0.001, None, None]),
    ],
)
def test_the_other_cells_settle_the_decimal_mark(path, content, values):
    assert column(read(path, content), "value") == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;value\n1;1.234\n", r"line 2, column 'value': '1.234' may mean 1.234 or 1234"),
        ("a;value\n0,5;70.125\n", "may mean 70.125 or 70125"),
        ('a,value\n1,"1,234"\n', "may mean 1.234 or 1234"),
        ("a,value\n1,2\n\n3,81,5\n", "line 4 has 3 cells, but the header has 2.*decimal comma"),
        ("a,value\n1,81%\n2,0.7\n", "'81%' is in per cent, and other numbers of the column are not"),
        ("a,value\n1,81 g\n", "'81 g' is not a number"),
        ("a,value\n1,10²\n", "'10²' is not a number"),
        ("a,value\n1,1_000\n", "is not a number"),
        ('a,value\n1,"2\n3,4\n', "line 2: a quote"),
        ("a,VALUE,Value \n1,2,3\n", "columns 2 .* and 3 .* could both be 'value'"),
        ("a,valeu\n1,2\n", "no column 'value'. Did you mean 'valeu'"),
        ("1,2\n3,4\n", "no header"),
        ("a b value\n1 2 3\n4 5\n", "line 3 has 2 cells.*spaces do not show which"),
        ("a,value\n1,2\n\nb,c,d\n3,4,5\n", "line 4 starts a second table"),
        ("a,value\n1,2\n\nb,c\n3,4\n", "line 4 starts a second table"),
        ("a,value\n1,2\na,value,note\n3,4,x\n", "line 3 starts a second table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(99), "is no text"),
        ("id,a,value;\n0,0.5,;81,5\n", "whole rows in its first column"),
        ('"id,a,value"\n"0,0.5,81"\n', "whole rows in its first column"),
        (" \n", "is empty"),
        (b"PK\x03\x04...", "workbook that breaks off"),
        ("a,value\n".encode("utf-16")[:-1], "breaks off"),
    ],
)
def test_what_is_ambiguous_names_its_cause(path, content, message):
    with pytest.raises(ValueError, match=message):
        column(read(path, content, ["a", "value"]), "value")


@pytest.mark.parametrize("content", ["a,value\n1,61%\n2,\n3,7.5 %\n", "a;value\n1;61%\n2;\n3;7,5\u00a0%\n"])
def test_a_column_that_is_all_per_cent_gives_its_numbers_and_says_so(path, content):
    with pytest.warns(LiprayWarning, match="'value' is in per cent") as warnings:
        assert column(read(path, content), "value") == [61, None, 7.5]
    assert len(warnings) == 1


def test_a_known_range_settles_what_the_table_does_not(path):
    table = read(path, "a;rpm\n0,5;1.791\n")
    assert table.number(table.rows[0], 1, lambda rpm: rpm > 500) == 1791
    assert table.number(table.rows[0], 1, lambda rpm: rpm < 500) == 1.791
    with pytest.raises(ValueError, match="may mean"):
        table.number(table.rows[0], 1, lambda rpm: rpm > 0)


def test_stand_ins_for_numbers_are_nan(path):
    assert all(map(math.isnan, column(read(path, "a,value\n1,n/a\n2,#DIV/0!\n3,NaN\n4,1e999\n"), "value")))


def test_names_that_differ_only_in_case_keep_their_own_columns(path):
    assert read(path, "t,T,x[0],x[1]\n1,2,3,4\n").find(["T", "t", "X[1]"]) == {"T": 1, "t": 0, "X[1]": 3}
    assert read(path, "t,value\n1,2\n").find(["T", "t"]) == {"t": 0}


def test_a_row_of_totals_is_left_out_but_a_choice_named_mean_is_not(path):
    with pytest.warns(LiprayWarning, match="line 4 sums up"):
        assert column(read(path, "run,value\na,1\nb,2.5\nTotal,3.5\n"), "value") == [1, 2.5]
    assert column(read(path, "pooling,value\nmax,1\nfirst,2.5\nmean,9\n"), "value") == [1, 2.5, 9]


def test_a_row_of_units_is_left_out(path):
    with pytest.warns(LiprayWarning, match="line 2 looks like a row of units"):
        assert contents(read(path, CLEAN.replace("\n", "\n°C,,%\n", 1), ["value"])) == ROWS


def test_a_row_may_be_longer_than_the_limit_of_the_csv_module(path):
    table = read(path, f"note;value\n{'x' * 200_000};1,5\n")
    assert column(table, "value") == [1.5]


def test_formulas_are_written_as_text_and_numbers_as_numbers():
    text = format_table(["=a"], [["=1+1"], ["-O2"], ["@x"], [" =1"], [-1.5], [1.25e-7]])
    assert text.splitlines() == ["'=a", "'=1+1", "'-O2", "'@x", "' =1", "-1.5", "0.000000125"]


cells = st.text(st.sampled_from(list("ab1=+-@'\" ,;|\t\n.é水#")), max_size=6)
floats = st.floats(allow_nan=False, allow_infinity=False)


@seeded
@given(st.lists(st.tuples(cells, floats, st.integers(-(10**15), 10**15)), min_size=1, max_size=5), st.booleans())
def test_what_is_written_reads_back(path, rows, decimal_comma):
    write_table(path, ["text", "real", "whole"], rows, decimal_comma=decimal_comma)
    table = read_table(path, ["text", "real", "whole"])
    assert [(row.cells[0], table.number(row, 1), table.number(row, 2)) for row in table.rows] == rows


@seeded
@given(
    st.lists(st.tuples(floats, floats), min_size=1, max_size=4),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "Größe, Tag 2\n"]),
)
def test_any_mix_of_forms_gives_the_same_numbers(path, rows, marks, encoding, end, title):
    separator, point = marks
    lines = [separator.join(f"{number:.17e}".replace(".", point) for number in row) for row in rows]
    table = read(path, (title + end.join([f"A{separator}Größe", *lines])).encode(encoding))
    assert list(zip(column(table, "a"), column(table, "größe"), strict=True)) == rows


@seeded
@given(st.binary(max_size=40) | st.text(st.sampled_from(list('a1,;."\n\r\t #\0')), max_size=40))
def test_any_file_gives_a_table_or_a_message(path, content):
    try:
        table = read(path, content)
        assert all(len(row.cells) == len(table.columns) for row in table.rows)
        for row in table.rows:
            table.number(row, 0)
    except ValueError as error:
        assert str(path) in str(error)
