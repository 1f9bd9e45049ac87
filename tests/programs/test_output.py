import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lipray import Infeasible
from lipray.runtime.programs import output
from lipray.runtime.programs.answers import ProgramError

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
floats = st.floats(allow_nan=False, allow_infinity=False)


def answer(text, pattern=None, piece=10**9, sign=None):
    reader = output.MatchReader(pattern, sign=sign) if pattern else output.LineReader(sign=sign)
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
        output.MatchReader("cost (")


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


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ("err = 1,234.5", r"err = ([0-9.]+)", 1234.5),
        ("err = 1,234.5", r"err = (\S+)", 1234.5),
        ("err = -1,234,567 W", r"err = (\d+)", -1234567),
        ("err = 1'234.5", r"err = ([\d.]+)", 1234.5),
        ("err = 1\u202f234.5", r"err = ([\d.]+)", 1234.5),
        ("err = 12.75", r"err = (\d+)", 12.75),
        ("err = 12.75 W", r"(\d+) W", 12.75),
        ("err = \u22120.5 W", r"([0-9.]+) W", -0.5),
        ("err = 0.5,0.7", r"err = ([0-9.]+)", 0.5),
        ("err = 12, step 5", r"err = ([0-9.]+)", 12),
        ("err = 12,500", r"err = ([0-9.]+),", 12),
        ("3,125.5", r"([0-9.]+)$", 125.5),
        ("err = 1.234", r"err = ([0-9.]+)", 1.234),
    ],
)
def test_a_part_of_a_number_is_not_taken_for_the_whole(text, pattern, value):
    assert answer(f"{text}\n", pattern) == {"value": value}


@pytest.mark.parametrize("number", ["12,5", "1,234", "1.234,5"])
@pytest.mark.parametrize("pattern", [r"err = ([0-9.]+)", r"([0-9.]+) W", r"err = (\S+)"])
def test_what_may_be_one_number_or_two_fails_the_trial(number, pattern):
    with pytest.raises(ProgramError, match=f"'{number}' may be two numbers"):
        answer(f"err = 7 W\nerr = {number} W\n", pattern)


def test_a_metric_is_not_cut_short_either():
    pattern = r"cost (?P<value>\S+) mass (?P<mass>[0-9.]+)"
    assert answer("cost 1 mass 1,234.5\n", pattern)["mass"] == 1234.5
    assert answer("cost 1 mass 2.5e-3\n", pattern)["mass"] == 0.0025
    assert answer("cost 1 mass 12,5\n", pattern) == {"value": 1, "mass": "12,5"}


@pytest.mark.parametrize(("sign", "value", "epoch"), [(1, 0.2, 2), (-1, 0.9, 1)])
def test_the_best_value_is_taken_with_its_own_metrics(sign, value, epoch):
    losses = [(1, 0.9), (2, 0.2), (3, 0.4), (4, "NaN")]
    text = "".join(f"epoch {step} loss {loss}\n" for step, loss in losses)
    assert answer(text, r"epoch (?P<epoch>\d+) loss (?P<value>\S+)", 7, sign) == {"value": value, "epoch": epoch}
    lines = "".join(f'{{"value": {loss}, "epoch": {step}}}\n' for step, loss in losses)
    assert answer(f"{lines}done\n", None, 7, sign) == {"value": value, "epoch": epoch}
    with pytest.raises(ProgramError):
        answer("NaN\n", sign=sign)
