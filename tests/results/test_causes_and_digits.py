"""Failures keep their causes apart, and figures the digits of their range, in every output."""

import re
import sys

import pytest

import lipray
from lipray.cli import main
from lipray.cli.show import described
from lipray.results.causes import by_cause, cause_of
from reports import cone, page_of, studied, words

pytestmark = pytest.mark.filterwarnings("ignore::lipray.LiprayWarning")


def sizes(errors):
    trials = [lipray.Trial(k, {}, "failed", error=error) for k, error in enumerate(errors)]
    return [len(alike) for alike in by_cause(trials)]


@pytest.mark.parametrize(
    ("wording", "fillings"),
    [
        ("RuntimeError: HTTP {}", [429, 500]),
        ("OSError: the server answered {} after 1.5 s", [429, 500, 503]),
        ("{} Client Error for url: https://host/v1", [403, 404]),
        ("Error code: {} - try again", [7, 8]),
        ("OSError: [Errno {}] cannot write", [13, 28]),
        ("The program was killed by signal {}.", [9, 11]),
        ("returned non-zero exit status {}.", [1, 2]),
        ("KeyError: 'layer{}'", [1, 2]),
        ("ValueError:\n{}", ["no mesh", "no licence"]),
    ],
)
def test_a_code_or_a_name_tells_causes_apart(wording, fillings):
    assert sizes(wording.format(filling) for filling in 2 * fillings) == [2] * len(fillings)


@pytest.mark.parametrize(
    ("wording", "fillings"),
    [
        ("diverged at step {}", [12, 429, 500]),
        ("MemoryError: {} GB are needed", [2, 3.5, "1e+03"]),
        ("relative error {} is too large", [0.5, 1.25, "3.5e-3"]),
        ("no mesh in /runs/trial_{0}/{0}.msh", [1, 20]),
        ("<Solver object at {}>", ["0x7f3a9c10", "0x55ffab00"]),
        ("HTTP 429 for request {}", ["req_8f3a77c1d2", "req_b04e9a1c77"]),
        ("job {} was lost", ["1b9d6bcd-bbfd-4b2d-9b5d-ab8dfbbd4bed", "6ec0bd7f-11c0-43da-975e-2a8ad9ebae0b"]),
    ],
)
def test_an_amount_or_an_address_does_not(wording, fillings):
    assert sizes(map(wording.format, fillings)) == [len(fillings)]


def test_a_program_has_a_cause_for_each_message_and_exit_status(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "solve.py").write_text(
        "import sys\n"
        "n = int(sys.argv[1])\n"
        "if n > 7: sys.exit(print(n))\n"
        "said, status = [('no licence', 1), (f'mesh {n} failed', 1), ('disk full', 1), ('disk full', 2)][n % 4]\n"
        "sys.exit(print('starting', said, sep='\\n', file=sys.stderr) or status)\n"
    )
    options = ["--param", "n=0:8:int", "--x0", "n=8", "--budget", "9", "--method", "random", "--store", "run.db"]
    main(["run", *options, "--", sys.executable, "-S", str(tmp_path / "solve.py"), "{n}"])
    capsys.readouterr()
    result = lipray.load("run.db")
    assert main(["show", "run.db"]) == 0
    for output in (capsys.readouterr().out, words(page_of(result, tmp_path), "failures")):
        rows = re.findall(r"2 (?:failed|like trial \d:) The program exited with status (\d). It said: (\w+)", output)
        assert sorted(rows) == [("1", "disk"), ("1", "mesh"), ("1", "no"), ("2", "disk")]
    assert "8 of 9 trials failed, 2 of them like this: The program exited" in result.message


def test_a_python_program_keeps_its_status_and_its_exception():
    error = "The program exited with status 1.\nsolve\nThe end of its error output:\n"
    error += 'Traceback (most recent call last):\n  File "a.py", line 1\n    1 / 0\nZeroDivisionError: by zero\nbye'
    said = "The program exited with status 1. It said: ZeroDivisionError: by zero"
    assert cause_of(lipray.Trial(0, {}, "failed", error=error)) == said


@pytest.mark.parametrize(
    ("parameter", "value", "shown"),
    [
        (lipray.Float(1e7, 1e7 + 500), 10000123.4567, "10000123.46"),
        (lipray.Float(1550.0, 1550.3), 1550.1234567, "1550.12346"),
        (lipray.Float(0, 1e6, step=0.01), 123456.78, "123456.78"),
        (lipray.Choice([1550.125, 1550.1251]), 1550.1251, "1550.1251"),
    ],
)
def test_the_digits_of_a_point_follow_its_range(parameter, value, shown, tmp_path):
    options = {"budget": 1, "x0": {"f": value}}
    one = studied(lambda x: 1.0, {"f": parameter}, **options)
    two = studied(lambda x: {"p": 1, "q": 2}, {"f": parameter}, goals={"p": "min", "q": "min"}, **options)
    assert f" f {shown} " in words(page_of(one, tmp_path))
    assert f" {shown}" in words(page_of(two, tmp_path), "front")
    assert f">{shown}<" in one._repr_html_() and f">{shown}<" in two._repr_html_()
    assert re.search(rf"0\* +1 +2 +{shown}\n", described(two, as_json=False))


def test_so_do_those_of_a_value(tmp_path, capsys):
    result = studied(lambda x: 1e12 + cone(x), [(1550, 1550.3)] * 2, store=tmp_path / "run.db")
    main(["bound", str(tmp_path / "run.db")])
    out = capsys.readouterr().out
    for output in (out, described(result, as_json=False), result._repr_html_()):
        assert float(re.search(r"1000000\d+\.?\d*", output)[0]) == pytest.approx(result.fun, abs=1e-3, rel=0)
    assert f"x[0]={result.x[0]:.9g}," in out


@pytest.mark.parametrize(
    ("likely", "forecast", "advice"),
    [(0.0, "bring no gain", "A larger one would probably gain nothing."), (0.01, "improve", "Raise it to go on.")],
)
def test_the_advice_on_a_spent_budget_follows_the_forecast(likely, forecast, advice, monkeypatch, tmp_path):
    monkeypatch.setattr("lipray.bounds.evidence.forecast_gains", lambda features, n: (likely, 0.02))
    result = studied(cone)
    for output in (described(result, as_json=False), words(page_of(result, tmp_path))):
        assert f"would probably {forecast}" in output and f"The budget of 30 trials is spent. {advice}" in output
        assert ("Raise it" in output) == bool(likely)
