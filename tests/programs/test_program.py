import json
import os
import pickle
import shutil
import sys
import tracemalloc

import psutil
import pytest

from lipray import Choice, Float, LiprayWarning
from lipray.runtime.evaluation import Job, evaluate
from lipray.runtime.programs import Program, inputs, process


@pytest.fixture
def root(tmp_path):
    (tmp_path / "study").mkdir()
    return tmp_path / "study"


def shell(script, root, **options):
    return Program(["sh", "-c", script, "{x}"], {"x": Float(-1, 1)}, root, **options)


def call(program, root, **x):
    return evaluate(program, Job(3, x or {"x": 0.5}, 77, str(root.parent / "trial")), "test").reading


def test_a_number_followed_by_an_error_exit_fails_and_keeps_the_end_of_stderr(root):
    reading = call(shell("echo 1; seq 1000 >&2; echo no licence >&2; exit 4", root), root)
    assert (reading.status, reading.value) == ("failed", None)
    assert "status 4" in reading.error and reading.error.endswith("1000\nno licence")
    assert "\n900\n" not in reading.error and "Traceback" not in reading.error
    assert "signal 11" in call(shell("echo 1; kill -SEGV $$", root), root).error


def test_arguments_reach_argparse_whole_and_no_shell_sees_them(root):
    script = (
        "import argparse, json; p = argparse.ArgumentParser(); p.add_argument('--value', type=float); "
        "p.add_argument('word'); print(json.dumps(vars(p.parse_args())))"
    )
    word = """a "b" 'c' $(touch made); *"""
    space = {"x": Float(-1, 1), "word": Choice([word, "b"])}
    program = Program([sys.executable, "-S", "-c", script, "--value", "{x}", "{word}"], space, root)
    reading = call(program, root, x=-0.00001, word=word)
    assert (reading.value, reading.metrics) == (-0.00001, {"word": word})
    assert not list(root.iterdir())


def test_the_trial_is_in_the_environment_and_a_plain_program_runs_in_the_root(root):
    reading = call(shell('echo $LIPRAY_TRIAL_SEED $PWD > "$LIPRAY_TRIAL_FOLDER/f"; echo $LIPRAY_TRIAL_ID', root), root)
    assert reading.value == 3
    assert (root.parent / "trial/f").read_text() == f"77 {root}\n"


@pytest.mark.parametrize("pattern", [None, r"cost (\S+)"])
def test_a_flood_of_bytes_that_are_no_utf8_takes_bounded_memory(root, pattern):
    flood = "head -c 40000000 /dev/zero | tr '\\0' '\\377'"
    program = shell(f"echo cost 2.5; {flood}; {flood} >&2; printf '\\n2.5\\n'", root, pattern=pattern)
    tracemalloc.start()
    try:
        reading, (_, peak) = call(program, root), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert reading.value == 2.5 and peak < 30e6


def test_a_log_keeps_its_start_and_its_end(root, monkeypatch):
    monkeypatch.setattr(process, "MAX_LOG_BYTES", 1000)
    assert call(shell("seq 100000; echo 1 > out", root, result="out"), root).value == 1
    log = (root.parent / "trial/stdout.log").read_text()
    assert log.startswith("1\n2\n") and log.endswith("\n100000\n") and "left out" in log and len(log) < 70_000


def test_an_old_result_is_found_neither_by_a_retry_nor_in_a_copied_case(root):
    (root / "case").mkdir()
    (root / "case/out").write_text("9")
    assert call(shell("echo 1 > out", root, result="out"), root).value == 1
    assert "wrote no out" in call(shell("true", root, result="out"), root).error
    assert "wrote no out" in call(shell("true", root, result="out", copy=["case"]), root).error
    assert (root / "case/out").read_text() == "9"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_result_file_is_one_json_object_or_ends_in_the_value(root, encoding):
    program = shell("cp {root}/made out", root, result="out")
    (root / "made").write_text(json.dumps({"value": 2, "peak": [1, 2]}, indent=2), encoding)
    assert call(program, root)[1:3] == (2, {"peak": [1, 2]})
    (root / "made").write_text('{"value": 2}\r\n{"value": 1}\r\n', encoding)
    assert call(program, root).value == 1


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_a_template_keeps_its_other_bytes(root, encoding):
    (root / "deck").write_bytes("µ = {x:.2f} {other}\r\n".encode(encoding))
    call(shell("echo 1", root, templates=["deck:in/deck"]), root)
    assert (root.parent / "trial/in/deck").read_bytes() == "µ = 0.50 {other}\r\n".encode(encoding)


def test_templates_and_case_folders_reach_a_node_without_the_study_folder(root):
    (root / "case/mesh").mkdir(parents=True)
    (root / "case/mesh/cells").write_text("2")
    (root / "case/link").symlink_to("mesh/cells")
    (root / "case/solve").write_text("#!/bin/sh\ncat link deck\n")
    (root / "case/solve").chmod(0o755)
    (root / "deck.in").write_text("{x}")
    program = Program(["./solve"], {"x": Float(0, 1)}, root, templates=["deck.in:deck"], copy=["case"])
    program.require_executable()
    parcel = pickle.dumps(program)
    shutil.rmtree(root)
    assert call(pickle.loads(parcel), root).value == 20.5


def test_large_files_are_copied_from_the_disk_and_links_are_not_written_through(root, monkeypatch):
    monkeypatch.setattr(inputs, "MAX_PACKED_BYTES", 10)
    (root / "case").mkdir()
    (root / "case/big").write_text("0\n" * 50_000)
    (root / "deck.in").write_text("{x}")
    (root / "case/deck").symlink_to(root / "deck.in")
    program = shell("cat big deck", root, copy=["case"], templates=["deck.in:deck"])
    assert len(pickle.dumps(program)) < 5000 and call(program, root).value == 0.5
    assert (root / "deck.in").read_text() == "{x}"


def test_a_server_that_the_program_leaves_behind_is_not_waited_for_and_is_ended(root):
    reading = call(shell("sleep 1000 & echo $!", root), root)
    for child in filter(psutil.pid_exists, [int(reading.value)]):
        assert psutil.Process(child).status() == psutil.STATUS_ZOMBIE or psutil.Process(child).wait(20) is None


def test_a_script_beside_the_study_is_found_or_pointed_to(root):
    (root / "sim").write_text("#!/bin/sh\necho $1\n")
    os.chmod(root / "sim", 0o755)
    assert call(Program(["./sim", "{x}"], {"x": Float(0, 1)}, root, copy=["/dev/null"]), root).value == 0.5
    assert "write {root}/sim" in call(Program(["sh", "sim", "{x}"], {"x": Float(0, 1)}, root, result="o"), root).error


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        (["echo", "{rate:d}"], {}, r"\{rate:d\} cannot write 0"),
        (["echo", "{rates}"], {}, r"\{rates\} is no parameter. Did you mean \{rate\}"),
        (["no-such-program", "{rate}"], {}, "Cannot start the program 'no-such-program'"),
        (["echo 1", "{rate}"], {}, "No shell"),
        (["deck", "{rate}"], {}, "Name its interpreter"),
        (["echo", "{rate}"], {"result": "../out"}, "inside the trial's folder"),
        (["echo", "{rate}"], {"templates": ["deck:/tmp/deck"]}, "inside the trial's folder"),
        (["echo", "{rate}"], {"templates": ["deck:a", "deck:a"]}, "another template"),
        (["echo", "{rate}"], {"templates": ["dekc:a"]}, "Cannot read the template"),
        (["echo", "{rate}"], {"copy": ["case"]}, "Cannot copy"),
    ],
)
def test_a_mistake_is_refused_before_any_trial(root, command, options, message):
    (root / "deck").write_text("")
    with pytest.raises(ValueError, match=message):
        Program(command, {"rate": Float(0.0, 1.0)}, root, **options).require_executable()


def test_an_unused_parameter_is_warned_of(root):
    with pytest.warns(LiprayWarning, match="never gets 'x'"):
        Program(["echo", "1"], {"x": Float(0, 1)}, root)
