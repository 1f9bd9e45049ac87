import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lipray import Infeasible
from lipray.runtime.programs import ProgramError, output
from lipray.runtime.programs.placeholders import Placeholders

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
floats = st.floats(allow_nan=False, allow_infinity=False)


def answer(text, pattern=None, piece=10**9):
    reader = output.reader_for(pattern)
    for start in range(0, len(text), piece):
        reader.feed(text[start : start + piece])
    return reader.answer("the output")


@pytest.mark.parametrize(
    ("last", "value"),
    [
        ("1.0D-03", 1e-3),
        (" -2.5e+2 \r\n\n  \n", -250),
        ("1.5-100", 1.5e-100),
        ("50%\r100%\r.5", 0.5),
        ("\x1b[32m4\x1b[0m\n\x1b[0m", 4),
    ],
)
def test_the_last_line_is_the_value(last, value):
    assert answer(f"7\n{last}") == {"value": value}


@pytest.mark.parametrize(
    "last", ["*****", "NaN", "-inf", "1e999", "done", "1,5", "1 2", "1_0", "[1]", '{"loss": 1}', '{"value": "1"}']
)
def test_an_earlier_number_is_never_taken(last):
    with pytest.raises(ProgramError, match="last line"):
        answer(f"7\n{last}\n")


def test_json_carries_metrics_and_a_program_can_say_infeasible():
    assert answer('{"value": 2, "peak": 4.5}') == {"value": 2, "peak": 4.5}
    with pytest.raises(Infeasible):
        answer("INFEASIBLE\n")


HASTY = [r"cost = (\S+)", r"cost = ([\d.]+)", r"cost = ([-0-9.e]+) W", r"(cost) = (?P<value>\d+\.\d+)", r"[0-9.]+"]


@pytest.mark.parametrize("pattern", HASTY)
def test_a_hasty_pattern_takes_no_earlier_or_partial_number(pattern):
    for last, value in [("1.0D-03", 1e-3), ("-0.5", -0.5), ("2.5E+02", 250)]:
        assert answer(f"cost = 7.0 W\ncost = {last} W\nbye\n", pattern) == {"value": value}
    for last in ("*****", "NaN", "-Infinity"):
        with pytest.raises(ProgramError, match="last match"):
            answer(f"cost = 7.0 W\ncost = {last} W\n", pattern)


def test_patterns_give_metrics_span_lines_and_explain_themselves():
    pattern = r"^mass (?P<mass>\S+) (?P<unit>\w+)$\n^cost (?P<value>\S+)$"
    assert answer("mass 1 g\r\ncost 2\r\n", pattern) == {"value": 2, "mass": 1, "unit": "g"}
    assert answer('RESULT {"value": 3}\ntook 1.0e-3\n', r'(\{"value": \d+\})') == {"value": 3}
    with pytest.raises(ProgramError, match="matches nothing"):
        answer("7\n", r"cost (\S+)")
    with pytest.raises(ValueError, match="no regular expression"):
        output.reader_for("cost (")


def test_the_end_of_an_endless_line_is_no_number(monkeypatch):
    monkeypatch.setattr(output, "MAX_LINE", 500)
    with pytest.raises(ProgramError):
        answer("x" * 450 + "1" * 300, piece=100)


@seeded
@given(st.lists(floats | st.integers(0, 300), max_size=12), floats, st.integers(0, 300), st.integers(1, 90))
def test_the_value_does_not_depend_on_how_the_output_is_cut(earlier, last, padding, piece):
    lines = "".join(f"cost = {item}\r\n" if isinstance(item, float) else "x" * item + "\n" for item in earlier)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(output, "MAX_MATCH", 40)
        text = f"{lines}cost = \x1b[1m{last}\x1b[0m\r\n{'y' * padding} cost = 1\n"
        assert answer(text, r"^cost = (\S+)$", piece) == {"value": last}
    assert answer(f"{lines}{last}" + " \r\n" * padding, None, piece) == {"value": last}


def test_only_declared_names_are_filled_in():
    text = '{x} {x:10.3E} {n:03d} {{x}} {y} ${HOME} {} {"a": {n}} {x: 1} { x } {root}'
    filled = '-0.00001 -1.000E-05 007 {-0.00001} {y} ${HOME} {} {"a": 7} {x: 1} { x } /r'
    assert Placeholders(["x", "n"]).fill(text, {"x": -1e-5, "n": 7, "root": "/r"}) == filled


@seeded
@given(floats)
def test_a_number_is_written_exactly_and_without_an_exponent(number):
    text = Placeholders(["x"]).fill("{x}", {"x": number})
    assert float(text) == number and "e" not in text.lower()


@seeded
@given(st.lists(st.text("{}:ay\\1$\n ", max_size=8), min_size=1, max_size=4), st.text(max_size=8))
def test_the_text_around_placeholders_and_the_value_stay_as_they_are(pieces, value):
    value += "{x.1}\\1"
    assert Placeholders(["x.1"]).fill("{x.1}".join(pieces), {"x.1": value}) == value.join(pieces)
