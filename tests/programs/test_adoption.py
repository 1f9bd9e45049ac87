"""Queued jobs, and what a later attempt at a trial takes over from an earlier one."""

import errno
import os
import subprocess
import time
from contextlib import contextmanager

import psutil
import pytest

from lipray import Float, LiprayWarning
from lipray.runtime.programs import queued
from lipray.runtime.programs.late_results import came_late_and_whole
from lipray.runtime.programs.program import Program
from lipray.runtime.programs.receipt import CUT_OFF, RECEIPT
from processes import wait_until

PAY = "echo {trial.id} >> {root}/paid; "


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(queued, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(queued, "ASK_EVERY_SECONDS", 0.0)


@pytest.fixture
def paid(root):
    return lambda: len((root / "paid").read_text().split())


@contextmanager
def interrupted(function, when):
    """Ctrl-C comes inside this function of lipray's, as soon as `when` holds."""

    def interrupt(*arguments):
        wait_until(when)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(f"lipray.runtime.programs.{function}", interrupt)
        yield


@pytest.mark.parametrize(("script", "options"), [("echo 2 > out", {"result": "out"}), ("echo 2", {})])
def test_a_finished_run_is_not_paid_for_again(folder, shell, call, paid, script, options):
    program = shell(PAY + script, **options)
    assert [call(program).value, call(program, again=True).value, paid()] == [2, 2, 1]
    call(program, again=True, x=0.25)
    assert paid() == 2
    call(shell(PAY + script, retried=[3], **options), again=True, x=0.25)
    assert paid() == 3
    os.truncate(folder / options.get("result", "stdout.log"), 1)
    call(program, again=True, x=0.25)
    assert paid() == 4


def test_of_the_cases_only_those_that_were_cut_off_run_again(root, folder, shell, call):
    script = "echo {case.name} >> {root}/paid; test {case.name} = a || test -e {root}/mended && echo 1"
    program = shell(script, cases={"a": {}, "b": {}})
    assert call(program).status == "failed"
    (root / "mended").touch()
    assert call(program, again=True).value == 2
    assert (root / "paid").read_text().split() == ["a", "b", "b"] and (folder / "b.attempt1").is_dir()


WAITS_FOR_JOB = PAY + "echo 9 > out; test -e {root}/again || { touch started; sleep 1000; }"


@pytest.mark.parametrize(("late", "value"), [(None, 9), ("4\n", 4), ("4", 9), ("5\n4\n", 9), ("step 4 of\n", 9)])
def test_only_a_whole_result_that_came_after_the_kill_is_adopted(root, folder, shell, call, paid, late, value, recwarn):
    program = shell(WAITS_FOR_JOB, result="out")
    with interrupted("process._drain", (folder / "started").exists):
        call(program)
    (root / "again").touch()
    if late:
        (folder / "out").write_text(late)
        os.utime(folder / "out", ns=((folder / CUT_OFF).stat().st_mtime_ns + 1000,) * 2)
    assert call(program, again=True).value == value
    is_adopted = value == 4
    assert paid() == (1 if is_adopted else 2)
    assert any("while lipray was down" in str(warning.message) for warning in recwarn) == is_adopted


@pytest.mark.filterwarnings("ignore:.*while lipray was down")
def test_a_late_result_must_rest_for_as_long_as_it_took_to_come(folder, shell, call, paid, monkeypatch):
    program = shell(WAITS_FOR_JOB, result="out")
    with interrupted("process._drain", (folder / "started").exists):
        call(program)
    for name in (RECEIPT, CUT_OFF):
        os.utime(folder / name, (time.time() - 300,) * 2)
    values = [1, 40]

    def job_goes_on(seconds):
        if seconds > 200 and values:
            (folder / "out").write_text(f"{values.pop()}\n")
            os.utime(folder / "out", (time.time() + 2 - len(values),) * 2)

    monkeypatch.setattr(time, "sleep", job_goes_on)
    assert (call(program, again=True).value, paid()) == (1, 1)


def test_a_half_written_result_is_waited_for(folder, shell, call, monkeypatch):
    monkeypatch.setattr(queued, "QUIET_SECONDS_WITHOUT_LINE_END", 1000.0)
    monkeypatch.setattr(queued.QueuedJob, "submitter_status", lambda job: 0)
    pieces = ["", "", "0.12", "", "5\n"]

    def write_more(seconds):
        with (folder / "out").open("a") as file:
            file.write(pieces.pop(0) if pieces else "")

    monkeypatch.setattr("lipray.runtime.programs.program._pause", write_more)
    assert call(shell("true", wait_for="out")).value == 0.125


def test_a_chain_goes_on_after_its_job_and_submits_it_once(root, folder, call, paid):
    submit = {"command": ["sh", "-c", PAY + "touch queued"], "wait_for": "done"}
    steps = [["sh", "-c", PAY + "echo {x} > mesh"], submit, ["cat", "field"]]
    program = Program(None, {"x": Float(0, 1)}, root, commands=steps)
    with interrupted("program._pause", (folder / "queued").exists):
        call(program)
    (folder / "field").write_text((folder / "mesh").read_text())
    (folder / "done").touch()
    assert (call(program, again=True).value, paid()) == (0.5, 2)


def test_the_jobs_of_all_cases_are_in_the_queue_together(root, shell, call):
    job = "until test -e ../a/queued && test -e ../b/queued; do sleep 0.05; done; echo {case.load} > out; touch done"
    cases = {"a": {"load": 1}, "b": {"load": 2}}
    assert call(shell(f"touch queued; ({job}) &", wait_for="done", result="out", cases=cases)).value == 3


def test_a_trials_folder_that_serves_as_a_case_folder_brings_no_old_job(root, folder, shell, call, paid):
    options = {"wait_for": "done", "result": "out"}
    script = PAY + "echo $0 > out; touch done"
    call(shell(script, **options))
    folder.rename(root / "case")
    (root / "case" / CUT_OFF).touch()
    assert (call(shell(script, copy=["case"], **options), x=0.25).value, paid()) == (0.25, 2)
    assert not (folder / CUT_OFF).exists()


def test_a_refused_submission_fails_the_trial(shell, call):
    error = call(shell("echo no such partition >&2; exit 3", wait_for="done")).error
    assert "status 3" in error and error.endswith("no such partition")


def test_a_lost_job_fails_and_a_retry_takes_a_late_result_or_submits_again(root, folder, shell, call, paid):
    def program(**options):
        alive = ["sh", "-c", "echo {job.id} >> {root}/asked; false"]
        return shell(PAY + "echo 'Job <4711> is submitted.'", wait_for="out", job_alive=alive, **options)

    assert "Job 4711 has left the queue" in call(program()).error
    assert (root / "asked").read_text().split() == ["4711"] * queued.DENIALS
    assert call(program(retried=[3]), again=True).status == "failed" and paid() == 2
    (folder / "out").write_text("6\n")
    assert (call(program(retried=[3]), again=True).value, paid()) == (6, 2)


def scheduler(root, *answers):
    """A job_alive that runs one of these scripts at each question, in the job's folder, and then the last again."""
    cases = "".join(f"{number}) {answer};; " for number, answer in enumerate(answers[:-1], 1))
    return ["sh", "-c", f"echo >> {root}/asked; case $(($(wc -l < {root}/asked))) in {cases}*) {answers[-1]};; esac"]


DOWN = "echo 'slurm_load_jobs error: Unable to contact slurm controller (connect failure)' >&2; false"


def test_no_result_is_taken_from_a_job_that_still_runs(root, folder, shell, call):
    alive = scheduler(root, "true", "true", "echo 1 >> out; false", "false")
    assert call(shell("echo 900 > out; echo job 7", wait_for="out", job_alive=alive)).value == 1


@pytest.mark.parametrize("outage", [DOWN, "exit 255", "no-such-squeue", "kill -9 $$"])
@pytest.mark.parametrize("interim", ["", "echo 900 > out; "])
def test_a_scheduler_that_is_down_neither_fails_a_job_nor_ends_it(root, folder, shell, call, outage, interim):
    alive = scheduler(root, *[outage] * (queued.DENIALS + 1), "echo 1 >> out", "false")
    with pytest.warns(LiprayWarning, match="cannot say whether"):
        assert call(shell(interim + "echo job 7", wait_for="out", job_alive=alive)).value == 1


@pytest.mark.parametrize(
    "gone",
    [
        "slurm_load_jobs error: Invalid job id specified",
        "qstat: Unknown Job Id 7.server",
        "qstat: 7.server Job has finished, use -x or -H to obtain historical job information",
        "Job <7> is not found",
        "Following jobs do not exist:",
    ],
)
def test_a_scheduler_may_say_in_an_error_that_the_job_is_gone(root, folder, shell, call, gone):
    alive = scheduler(root, f"echo '{gone}' >&2; exit 153")
    assert "has left the queue" in call(shell("echo job 7", wait_for="out", job_alive=alive)).error


@pytest.mark.filterwarnings("ignore:job_alive cannot say")
def test_a_retry_during_an_outage_submits_nothing(root, folder, shell, call, paid):
    options = {"wait_for": "out", "job_alive": scheduler(root, *["false"] * 3, DOWN, "echo 1 > out", "false")}
    assert call(shell(PAY + "echo job 7", **options)).status == "failed"
    assert (call(shell(PAY + "echo job 7", retried=[3], **options), again=True).value, paid()) == (1, 1)


def test_a_submitter_that_outlives_lipray_is_waited_for_and_judged(root, folder, shell, call, paid, monkeypatch):
    program = shell(PAY + "echo 900 > out; until test -e go; do sleep 0.02; done; exit 3", wait_for="out")
    with interrupted("program._pause", (folder / "out").exists):
        call(program)
    monkeypatch.setattr("lipray.runtime.programs.program._pause", lambda seconds: (folder / "go").touch())
    assert "status 3" in call(program, again=True).error and paid() == 1


def test_a_job_that_removes_its_status_file_is_still_judged(shell, call):
    assert "status 3" in call(shell("echo 900 > out; rm .*.status; exit 3", wait_for="out")).error


def test_a_killed_submitter_is_neither_a_failed_job_nor_a_finished_one(shell, call):
    with pytest.warns(LiprayWarning, match="not known whether"):
        assert "no exit status" in call(shell("echo 900 > out; kill -9 $PPID", wait_for="out")).error
        script = "kill -9 $PPID; sleep 0.1; echo 1 > out; touch done"
        assert call(shell(script, wait_for="done", result="out")).value == 1


@pytest.mark.parametrize("writer", ["receipt.write_atomically", "submitter.reserve", "recipe.make_room"])
def test_no_job_is_submitted_while_the_disk_is_full(root, shell, call, paid, monkeypatch, writer):
    def refuse(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    def free_space(seconds):
        assert not (root / "paid").exists()
        full.undo()

    program = shell(PAY + "echo 1 > out; touch done", wait_for="done", result="out")
    with pytest.MonkeyPatch.context() as full, pytest.warns(LiprayWarning, match="is full"):
        full.setattr(f"lipray.runtime.programs.{writer}", refuse)
        full.setattr(queued.time, "sleep", free_space)
        assert call(program).value == 1
    assert (call(program, again=True).value, paid()) == (1, 1)


def test_a_late_result_is_not_taken_from_a_running_writer_whose_environment_is_hidden(tmp_path, monkeypatch):
    (tmp_path / RECEIPT).touch()
    (tmp_path / CUT_OFF).touch()
    os.utime(tmp_path / CUT_OFF, (0, 0))
    (tmp_path / "out").write_text("4\n")
    monkeypatch.setattr(psutil.Process, "environ", lambda process: {})
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, cwd=tmp_path):
        assert not came_late_and_whole(tmp_path, [tmp_path / "out"], are_tables=False)
    assert came_late_and_whole(tmp_path, [tmp_path / "out"], are_tables=False)
