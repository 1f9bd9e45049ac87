import json
import os
import pickle
import shutil
import sys
import tracemalloc

import psutil
import pytest

from lipray import Choice, Float, LiprayWarning
from lipray.runtime.programs import inputs, process
from lipray.runtime.programs.program import Program


def test_a_number_followed_by_an_error_exit_fails_and_keeps_the_end_of_stderr(shell, call):
    reading = call(shell("echo 1; seq 1000 >&2; echo no licence >&2; exit 4"))
    assert (reading.status, reading.value) == ("failed", None)
    assert "status 4" in reading.error and reading.error.endswith("1000\nno licence")
    assert "\n900\n" not in reading.error and "Traceback" not in reading.error
    assert "signal 11" in call(shell("echo 1; kill -SEGV $$")).error


def test_arguments_reach_argparse_whole_and_no_shell_sees_them(root, call):
    script = (
        "import argparse, json; p = argparse.ArgumentParser(); p.add_argument('--value', type=float); "
        "p.add_argument('word'); print(json.dumps(vars(p.parse_args())))"
    )
    word = """a "b" 'c' $(touch made); *"""
    space = {"x": Float(-1, 1), "word": Choice([word, "b"])}
    program = Program([sys.executable, "-S", "-c", script, "--value", "{x}", "{word}"], space, root)
    reading = call(program, x=-0.00001, word=word)
    assert (reading.value, reading.metrics) == (-0.00001, {"word": word})
    assert not list(root.iterdir())


def test_the_trial_is_in_the_environment_and_a_plain_program_runs_in_the_root(root, folder, shell, call):
    reading = call(shell('echo $LIPRAY_TRIAL_SEED $PWD > "$LIPRAY_TRIAL_FOLDER/f"; echo $LIPRAY_TRIAL_ID'))
    assert reading.value == 3
    assert (folder / "f").read_text() == f"77 {root}\n"


@pytest.mark.parametrize("pattern", [None, r"cost (\S+)"])
def test_a_flood_of_bytes_that_are_no_utf8_takes_bounded_memory(shell, call, pattern):
    flood = "head -c 40000000 /dev/zero | tr '\\0' '\\377'"
    program = shell(f"echo cost 2.5; {flood}; {flood} >&2; printf '\\n2.5\\n'", pattern=pattern)
    tracemalloc.start()
    try:
        reading, (_, peak) = call(program), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert reading.value == 2.5 and peak < 30e6


def test_a_log_keeps_its_start_and_its_end(folder, shell, call, monkeypatch):
    monkeypatch.setattr(process, "MAX_LOG_BYTES", 1000)
    assert call(shell("seq 100000; echo 1 > out", result="out")).value == 1
    log = (folder / "stdout.log").read_text()
    assert log.startswith("1\n2\n") and log.endswith("\n100000\n") and "left out" in log and len(log) < 70_000


def test_an_old_result_is_found_neither_by_a_retry_nor_in_a_copied_case(root, shell, call):
    (root / "case").mkdir()
    (root / "case/out").write_text("9")
    assert call(shell("echo 1 > out", result="out")).value == 1
    assert "wrote no out" in call(shell("true", result="out"), again=True).error
    assert "wrote no out" in call(shell("true", result="out", copy=["case"])).error
    assert (root / "case/out").read_text() == "9"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_result_file_is_one_json_object_or_ends_in_the_value(root, shell, call, encoding):
    program = shell("cp {root}/made out", result="out")
    (root / "made").write_text(json.dumps({"value": 2, "peak": [1, 2]}, indent=2), encoding)
    assert call(program)[1:3] == (2, {"peak": [1, 2]})
    (root / "made").write_text('{"value": 2}\r\n{"value": 1}\r\n', encoding)
    assert call(program).value == 1


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_a_template_keeps_its_other_bytes(root, folder, shell, call, encoding):
    (root / "deck").write_bytes("µ = {x:.2f} {other}\r\n".encode(encoding))
    call(shell("echo 1", templates=["deck:in/deck"]))
    assert (folder / "in/deck").read_bytes() == "µ = 0.50 {other}\r\n".encode(encoding)


def test_templates_and_case_folders_reach_a_node_without_the_study_folder(root, call):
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
    assert call(pickle.loads(parcel)).value == 20.5


def test_large_files_are_copied_from_the_disk_and_links_are_not_written_through(root, shell, call, monkeypatch):
    monkeypatch.setattr(inputs, "MAX_PACKED_BYTES", 10)
    (root / "case").mkdir()
    (root / "case/big").write_text("0\n" * 50_000)
    (root / "deck.in").write_text("{x}")
    (root / "case/deck").symlink_to(root / "deck.in")
    program = shell("cat big deck", copy=["case"], templates=["deck.in:deck"])
    assert len(pickle.dumps(program)) < 5000 and call(program).value == 0.5
    assert (root / "deck.in").read_text() == "{x}"


def test_a_server_that_the_program_leaves_behind_is_not_waited_for_and_is_ended(shell, call):
    reading = call(shell("sleep 1000 & echo $!"))
    for child in filter(psutil.pid_exists, [int(reading.value)]):
        assert psutil.Process(child).status() == psutil.STATUS_ZOMBIE or psutil.Process(child).wait(20) is None


def test_a_script_beside_the_study_is_found_or_pointed_to(root, call):
    (root / "sim").write_text("#!/bin/sh\necho $1\n")
    os.chmod(root / "sim", 0o755)
    assert call(Program(["./sim", "{x}"], {"x": Float(0, 1)}, root, copy=["/dev/null"])).value == 0.5
    assert "write {root}/sim" in call(Program(["sh", "sim", "{x}"], {"x": Float(0, 1)}, root, result="o")).error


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
        (["echo", "{rate:--fast}"], {}, "choices are true,false"),
        (["echo", "{rate}", "{trial.folder:d}"], {}, "cannot write"),
        (["echo", "{rate}"], {"read": ["value=out.csv"]}, "NAME=FILE:COLUMN"),
        (["echo", "{rate}"], {"read": ["m=a.csv:m", "m=b.csv:m"]}, "'m' twice"),
        (["echo", "{rate}"], {"read": ["residuals=a.csv:r"]}, "Add --residuals"),
        (["echo", "{rate}"], {"take": "lowest"}, "last or best"),
        (["echo", "{rate}"], {"report_pattern": "epoch (?P<step>.)"}, "none for the value"),
        (["echo", "{rate}"], {"report_pattern": "(.)", "wait_for": "done"}, "queue does not hand back"),
        (["echo", "{rate}"], {"report_pattern": "(.)", "cases": {"a": {}}}, "with cases a trial has several"),
        (["echo", "{rate}"], {"job_alive": ["true"]}, "--wait-for"),
        (["echo", "{rate}"], {"wait_for": "done", "job_alive": ["no-squeue"]}, "Cannot start the program 'no-squeue'"),
        (None, {"commands": [["echo", "{rate}"], ["no-solver"]]}, "Cannot start the program 'no-solver'"),
        (["echo", "{rate}"], {"cases": {"../a": {}}}, "cannot be named"),
        (["echo", "{rate}"], {"cases": {"a": {"weight": 0}}}, "Case 'a': weight must be"),
        (["echo", "{rate}"], {"cases": {"a": {"wieght": 2}}}, "Did you mean 'weight'"),
        (["echo", "{rate}", "{case.t}"], {"cases": {"a": {"t": 2}, "b": {}}}, "Case 'b' has no 't'"),
    ],
)
def test_a_mistake_is_refused_before_any_trial(root, command, options, message):
    (root / "deck").write_text("")
    with pytest.raises(ValueError, match=message):
        Program(command, {"rate": Float(0.0, 1.0)}, root, **options).require_executable()


def test_an_unused_parameter_is_refused(root):
    with pytest.warns(LiprayWarning, match="never gets 'x'"):
        Program(["echo", "1"], {"x": Float(0, 1)}, root)


def test_a_plain_programs_output_is_kept_in_the_trials_folder(root, folder, shell, call):
    assert call(shell("echo meshing; echo coarse >&2; echo 2")).value == 2
    assert (folder / "stdout.log").read_text() == "meshing\n2\n"
    assert (folder / "stderr.log").read_text() == "coarse\n"
    assert not list(root.iterdir())


def test_a_log_that_cannot_be_opened_costs_no_value(tmp_path):
    heard = []
    stream = process.Stream(tmp_path / "gone/stdout.log", [heard.append])
    stream.feed(b"1\n")
    stream.close()
    assert heard == ["1\n"]


def test_a_dollar_before_a_placeholder_is_refused_and_can_be_literal(shell, call):
    with pytest.raises(ValueError, match=r"write \$\{x:literal\}"):
        shell("echo ${x}")
    with pytest.warns(LiprayWarning, match="dollar sign"):
        shell("echo ${x}", has_results=True)
    assert call(shell("echo '${x:g}' | tr '$' 1")).value == 10.5
    assert call(shell("x=7; echo ${x:literal}")).value == 7


def test_a_cases_weight_cannot_double_as_a_load(shell):
    with pytest.raises(ValueError, match="another name"):
        shell("echo {case.weight}", cases={"light": {"weight": 20}, "heavy": {"weight": 80}})


def test_the_trial_and_its_earlier_attempt_are_placeholders(root, folder, call):
    words = ["{trial.id}", "{trial.seed:04d}", "{trial.folder}", "--resume", "{trial.previous_folder}/state", "{x}"]
    script = 'echo "$*|$LIPRAY_TRIAL_PREVIOUS_FOLDER" > "$3/state"; exit 1'
    program = Program(["sh", "-c", script, "sh", *words], {"x": Float(0, 1)}, root)
    call(program)
    assert (folder / "state").read_text() == f"3 0077 {folder} 0.5|\n"
    call(program, again=True)
    assert (folder / "state").read_text() == f"3 0077 {folder} --resume {folder}.attempt1/state 0.5|{folder}.attempt1\n"


def test_what_would_be_left_out_with_an_inactive_parameter_is_warned_of(root):
    space = {"lr": Float(0, 1), "momentum": Float(0, 1, when="lr > 0.5")}
    with pytest.raises(ValueError, match=r"is left out, and lr with it.*\{momentum:else=0\}"):
        Program(["sh", "-c", "train {lr} {momentum}"], space, root)
    with pytest.raises(ValueError, match="names the program"):
        Program(["./{momentum}", "{lr}"], space, root)


def test_a_flag_is_never_dropped_with_an_inactive_setting_after_it(root):
    space = {"lr": Float(0, 1), "m": Float(0, 1, when="lr > 0.5")}
    with pytest.raises(ValueError, match=r"m=\{m\} is left out, and --verbose with it"):
        Program(["echo", "{lr}", "--verbose", "m={m}"], space, root)
    for words in ("--verbose lr={lr} m={m}", "-D lr={lr} -D m={m}", "{lr} --set m={m}", "{lr} -v m={m:else=0}"):
        Program(["echo", *words.split()], space, root)


def test_a_chain_runs_in_order_and_ends_at_its_first_failure(root, folder, call):
    def chain(solve):
        steps = [["sh", "-c", "echo meshed; echo {x} > mesh"], ["sh", "-c", solve], ["cat", "field"]]
        return Program(None, {"x": Float(0, 1)}, root, commands=steps)

    assert call(chain("cp mesh field")).value == 0.5
    assert (folder / "stdout.1.log").read_text() == "meshed\n"
    error = call(chain("cp mesh field; echo diverged >&2; false")).error
    assert "Command 2 of" in error and error.endswith("diverged")
    assert not (folder / "stdout.log").exists()


def test_the_cases_values_are_weighted_and_their_metrics_named(folder, shell, call):
    cases = {"cold": {"load": 10, "weight": 2}, "hot": {"load": 1}}
    script = """echo '{"value": {case.load}, "where": "{case.name}"}' | tee seen"""
    found = call(shell(script, cases=cases))
    assert found.value == 21
    assert found.metrics == {"cold.value": 10, "cold.where": "cold", "hot.value": 1, "hot.where": "hot"}
    assert "hot" in (folder / "hot/seen").read_text()
    assert call(shell("test {case.load} = 10 && echo 1", cases=cases)).error.startswith("Case 'hot': ")
    assert call(shell("echo {case.load} | sed 's/^1$/infeasible/'", cases=cases)).status == "infeasible"


def test_an_edit_between_the_samples_of_a_large_file_is_seen(root, monkeypatch):
    monkeypatch.setattr(inputs, "_MAX_HASHED_BYTES", inputs._HASHED_BLOCKS)
    digests = set()
    for edit in (1, 2):
        (root / "mesh").write_bytes(bytes([0, edit]) + bytes(100 * inputs._HASHED_BLOCKS))
        os.utime(root / "mesh", (edit, edit))
        digests.add(inputs.file_digest(root / "mesh"))
    assert len(digests) == 2
