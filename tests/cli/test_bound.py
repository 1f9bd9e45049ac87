import json

import numpy as np
import pytest

import lipray
from lipray.cli import main


def cost(a, b):
    return 3 + (a - 1) ** 2 + (b + 2) ** 2 / 2


@pytest.fixture
def rows():
    return [(a, b, cost(a, b)) for a, b in np.random.default_rng(0).uniform(-5, 5, (60, 2)).round(4).tolist()]


@pytest.fixture
def bound(tmp_path, capsys):
    """Runs the command on a table or a file, and gives its JSON or its text, and what it said on standard error."""

    def run(source, *flags, code=0):
        if isinstance(source, list):
            lines, source = source, tmp_path / "samples.csv"
            source.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
        assert main(["bound", str(source), *flags]) == code
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in flags else out, err

    return run


HEADER, AS_JSON = ("a", "b", "cost"), ("--target", "cost", "--json")


def test_a_table_gets_the_figures_of_fit_bound(bound, rows):
    figures, err = bound([HEADER, *rows], *AS_JSON)
    fit = lipray.fit_bound(np.array(rows)[:, :2], np.array(rows)[:, 2])
    assert figures["best"] == min(row[2] for row in rows) and not err
    assert figures["bound"] < 3 < figures["best"] and figures["kind"] == "estimated" and figures["rows"] == 60
    assert [figures[key] for key in ("bound", "gap", "coverage")] == pytest.approx([fit.bound, fit.gap, fit.coverage])
    assert cost(**figures["next"]) < figures["best"]


def test_the_text_says_that_nothing_is_proved(bound, rows):
    out, _ = bound([HEADER, *rows], "--target", "cost", "--law", "power")
    assert [line[:9].strip() for line in out.splitlines()] == ["best", "bound", "gap", "held", "try next", "rows"]
    assert "not below this (estimated, not proved)" in out and "kept out of the fit (power" in out


def test_maximize_mirrors_every_figure(bound, rows):
    low, _ = bound([HEADER, *rows], *AS_JSON)
    high, _ = bound([HEADER, *((a, b, -value) for a, b, value in rows)], *AS_JSON, "--maximize")
    assert (high["best"], high["bound"], high["gap"], high["next"]) == (
        -low["best"],
        -low["bound"],
        low["gap"],
        low["next"],
    )


def test_labels_and_rows_without_a_value_are_left_out_aloud(bound, rows):
    labelled = [(k, f"plate {k}", *row, 0.1 * k, "") for k, row in enumerate(rows)]
    failed = [(60, "plate 60", 9, 9, "n/a", 1, "spilt"), (61, "plate 61", 9, "", "", 1, "")]
    header = ("Run ID", "name", *HEADER, "seconds", "notes")
    figures, err = bound([header, *labelled, *failed], *AS_JSON, "--ignore", "seconds")
    assert figures == bound([HEADER, *rows], *AS_JSON)[0]
    assert "Left out 2 rows" in err and "line 62" in err and "'Run ID', 'name'" in err


def test_words_are_choices_and_decades_are_a_log_scale(bound, rows):
    table = [(10**a, b, "xy"[k % 2], value + 20 * (k % 2)) for k, (a, b, value) in enumerate(rows)]
    figures, err = bound([("rate", "b", "kind", "cost"), *table], *AS_JSON)
    assert figures["next"]["kind"] == "x" and 1 < figures["next"]["rate"] < 100
    assert "'rate' is taken on a log scale" in err


def test_spellings_of_one_word_are_one_choice_unless_both_are_listed(bound, rows):
    table = [("kind", *HEADER), *((("water", "Co")[k % 2], *row) for k, row in enumerate(rows))]
    typed = [table[0], ("Water.", *rows[0]), ("CO", *rows[1]), *table[3:]]
    figures, err = bound(typed, *AS_JSON)
    assert figures == bound(table, *AS_JSON)[0] and "'CO' is taken for 'Co'" in err
    assert not bound(typed, *AS_JSON, "--param", "kind=water,Water.,Co,CO")[1]


def test_param_widens_a_range_and_keeps_the_next_point_whole(bound):
    table = [(n, b, cost(n / 10, b)) for n in range(20, 50, 5) for b in (-4, -3, -2, -1, 0)]
    figures, _ = bound([("n", "b", "cost"), *table], *AS_JSON, "--param", "n=0:50:int")
    assert isinstance(figures["next"]["n"], int) and figures["next"]["n"] < 20


def test_a_full_factorial_of_choices_has_nothing_left(bound):
    table = [(p, q, i + 2 * j) for i, p in enumerate("abc") for j, q in enumerate("xyz")]
    figures, _ = bound([HEADER, *table], *AS_JSON)
    assert (figures["best"], figures["gap"], figures["next"]) == (0, 0, None)


def test_equal_values_give_no_gap_and_say_why(bound, rows):
    figures, _ = bound([HEADER, *((a, b, 1) for a, b, _ in rows)], *AS_JSON)
    assert figures["bound"] is figures["gap"] is None and "same value" in figures["reason"]


def filled_store(path, **options):
    with lipray.Study({"a": (-5, 5), "b": (-5, 5)}, budget=40, seed=0, method="random", store=path, **options) as study:
        while (trial := study.ask()) is not None:
            study.tell(trial, -cost(**trial.x))
        return study.result()


def test_a_store_brings_its_direction_its_constraints_and_its_gap(bound, tmp_path):
    result = filled_store(tmp_path / "run.db", direction="maximize", constraints=["a + b >= 0"])
    figures, _ = bound(tmp_path / "run.db", "--json")
    assert (figures["best"], figures["bound"], figures["gap"]) == (result.fun, result.gap.bound, result.gap.value)
    assert figures["next"]["a"] + figures["next"]["b"] >= 0
    assert "own parameters" in bound(tmp_path / "run.db", "--minimize", code=2)[1]


def test_a_stores_certificate_is_kept(bound, tmp_path):
    filled_store(tmp_path / "run.db", lipschitz=15, noise=0)
    assert bound(tmp_path / "run.db", "--json")[0]["kind"] == "certified"


def test_the_table_of_show_is_read_without_its_bookkeeping(bound, tmp_path, capsys):
    result = filled_store(tmp_path / "run.db")
    main(["show", str(tmp_path / "run.db"), "--csv"])
    (tmp_path / "run.csv").write_text(capsys.readouterr().out)
    figures, _ = bound(tmp_path / "run.csv", "--json")
    assert figures["x"] == result.x and figures["best"] == result.fun


@pytest.mark.parametrize(
    ("edit", "flags", "message"),
    [
        (lambda table: table[:6], [], "too few rows: a bound over 2 parameters takes at least 10 distinct points"),
        (lambda table: table[:1], [], "too few rows"),
        (lambda table: [table[0], *table[1:4] * 9], [], "not 3"),
        (lambda table: [("a", "b", "cots"), *table[1:]], [], "Did you mean 'cots'"),
        (lambda table: [*table, (1, 2, "12 EUR")], [], "line 62, column 'cost'"),
        (lambda table: [*table, (1, "", 3)], [], "line 62, column 'b' has no value"),
        (lambda table: [("a", "a", "cost"), *table[1:]], [], "two columns named 'a'"),
        (lambda table: [table[0], *((1, 2, row[2]) for row in table[1:])], [], "no parameter varies"),
        (lambda table: [table[0], *((f"{a} min", b, c) for a, b, c in table[1:])], [], "Move the unit"),
        (lambda table: [table[0], *((a, f"${b}", c) for a, b, c in table[1:])], [], "Move the unit"),
        (list, ["--ignore", "a", "--ignore", "b"], "no column of parameters"),
        (list, ["--param", "a=0:1"], "line 2: parameter 'a' must lie from 0.0 to 1.0"),
        (list, ["--param", "cost=0:1"], "cannot be a parameter"),
        (list, ["--law", "cubic"], "no law 'cubic'"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(bound, rows, edit, flags, message):
    out, err = bound(edit([HEADER, *rows]), "--target", "cost", *flags, code=2)
    assert message in err and not out


def test_the_target_must_be_named_and_the_file_must_exist(bound, rows, tmp_path):
    assert "--target" in bound([HEADER, *rows], code=2)[1]
    assert "No such file" in bound(tmp_path / "absent.csv", code=2)[1]


@pytest.fixture
def conditional_rows(rows):
    """`b` is used by the kind "full" alone."""
    kinds = [("full", a, b, value) if k % 2 else ("short", a, "", cost(a, 0)) for k, (a, b, value) in enumerate(rows)]
    return [("kind", *HEADER), *kinds]


def test_empty_cells_that_another_column_explains_are_an_inactive_parameter(bound, conditional_rows):
    inferred, err = bound(conditional_rows, *AS_JSON)
    assert "'b' is filled only when kind == 'full'" in err
    assert inferred["rows"] == 60 and inferred["bound"] < 3 < inferred["best"]
    assert ("b" in inferred["next"]) == (inferred["next"]["kind"] == "full")
    assert bound(conditional_rows, *AS_JSON, "--when", "b: kind == 'full'") == (inferred, "")


def test_other_empty_cells_need_a_default(bound, conditional_rows):
    conditional_rows.append(("full", 1, "", cost(1, 0)))
    assert "line 2, column 'b' has no value" in bound(conditional_rows, "--target", "cost", code=2)[1]
    assert bound(conditional_rows, *AS_JSON, "--default", "b=0")[0]["rows"] == 61
