"""Every `lipray` command in the README and the docs gets past the checks of its flags. None of them is run here."""

import re
import shlex
import sys
from pathlib import Path
from types import ModuleType

import pytest
import typer

import lipray_awq
import lipray_awq.cli
import lipray_bench.cli
from lipray.cli import app, launch, options, search
from lipray.cli.gathering import gathered
from lipray.cli.starting_points import names_a_file
from lipray.runtime.options import RunOptions
from lipray.runtime.programs.commands import load_commands
from lipray.runtime.programs.options import ProgramOptions
from lipray.runtime.programs.reader import Reader
from lipray.study.options import SearchOptions, checked
from lipray.study.settings import checked_settings

REPOSITORY = Path(__file__).parents[2]
PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]
SCRIPTS = {"study": "run", "sweep": "bench", "quantize": "quantize"}
WORKLOADS = {"bench": lipray_bench.cli, "quantize": lipray_awq.cli}
FENCED = re.compile(r"^ *```.*?\n(.*?)^ *```", re.DOTALL | re.MULTILINE)

pytestmark = pytest.mark.filterwarnings("error::lipray.LiprayWarning")


class Accepted(BaseException):
    """The command has got as far as its work."""


def in_blocks(text):
    """The words of each command in a fenced block, also of those that `ray submit` starts."""
    for line in "\n".join(FENCED.findall(text)).replace("\\\n", " ").split("\n"):
        line = re.sub(r".*scripts/(study|sweep|quantize)\.py( --(?= ))?", lambda m: f"lipray {SCRIPTS[m[1]]}", line)
        if command := re.match(r"\s*(?:\$ )?(?:\w+=\S+ )*(?:python -m )?lipray ([a-z]+\b.*)", line):
            words = shlex.split(command[1], comments=True)
            yield words[: next((k for k, word in enumerate(words) if word in (">", "|", "&&", "&")), None)]


def in_sentences(text):
    return [command.split() for command in re.findall(r"`lipray\s([a-z]+[^`]*)`", FENCED.sub("", text))]


def found_by(extract):
    found = [(page, words) for page in PAGES for words in extract(page.read_text("utf-8"))]
    return [pytest.param(words, id=f"{page.stem}: {' '.join(words)[:40]}") for page, words in found]


def command_of(words):
    """The Click command that the words name, and its arguments."""
    command = app.build()
    if words[0] in WORKLOADS:
        command, words = typer.main.get_command(WORKLOADS[words[0]].app), words[1:]
    while words and hasattr(command, "commands") and not words[0].startswith("-"):
        command, words = command.commands[words[0]], words[1:]
    return command, words


def check(words, monkeypatch):
    if words[0] in WORKLOADS:
        return check_workload(words, monkeypatch)
    command, arguments = command_of(words)
    own = arguments[: arguments.index("--")] if "--" in arguments else arguments
    flags = command.make_context(words[0], list(own)).params
    if words[0] not in ("run", "resume", "init"):
        return None
    given = search.given_flags({name: as_given(value) for name, value in flags.items() if name in options.ALL})
    if words[0] == "run" and not flags["sources"]:
        given = gathered([], arguments[len(own) + 1 :], given).given
        check_program(launch.describe(given, Path.cwd(), None, None), given)
    RunOptions.read(launch.worker_keywords({name: given[name] for name in options.WORKERS if name in given}))
    return check_search(given, is_whole=words[0] != "resume" and "budget" in given and "params" in given)


def as_given(value):
    return list(value) if isinstance(value, tuple) else value


def check_program(plan, given):
    if "objective" not in plan:
        sign = -1 if given.get("maximize") else 1
        program = ProgramOptions(sign=sign, **{name: plan[name] for name in options.PROGRAM if name in plan})
        load_commands(plan.get("command"), program)
        Reader(program)


def check_search(given, is_whole):
    """Files are not read, so x0 and prior from them are left out."""
    given = {name: value for name, value in given.items() if name not in ("prior", "related", "features")}
    given["x0"] = [point for point in given.get("x0", []) if is_whole and not names_a_file(point)]
    if is_whole:
        space = search.new_space(given, may_be_box=False)
        keywords = search.keywords(given, space) | ({"residuals": True} if "data" in given else {})
        checked_settings(space, search.direction(given), keywords)
    else:
        search.parameters({"params": given.get("params", {})})
        checked(SearchOptions, search.keywords(given, None))


def check_workload(words, monkeypatch):
    def accept(*arguments, **keywords):
        raise Accepted

    # The quantiser's own modules would import torch.
    for name in ("job", "summary"):
        stand_in = ModuleType(name)
        stand_in.quantize = accept
        monkeypatch.setitem(sys.modules, f"lipray_awq.{name}", stand_in)
        monkeypatch.setattr(lipray_awq, name, stand_in, raising=False)
    monkeypatch.setattr(lipray_bench.cli, "plan", accept)
    monkeypatch.setattr("lipray_bench.papers.regenerate", accept)
    try:
        code = WORKLOADS[words[0]].main(words[1:])
    except Accepted:
        code = 0
    if code:
        raise ValueError(f"It exits with {code}.")


@pytest.mark.parametrize("words", found_by(in_blocks))
def test_a_command_in_a_block_is_accepted(words, monkeypatch):
    check(words, monkeypatch)


def test_the_commands_in_sentences_have_the_flags_that_they_name():
    for case in found_by(in_sentences):
        command, arguments = command_of(case.values[0])
        known = {spelling for flag in command.params for spelling in (*flag.opts, *flag.secondary_opts)}
        own = arguments[: arguments.index("--")] if "--" in arguments else arguments
        assert {word for word in own if re.match("--?[a-z]", word)} <= known | {"--help"}, case.id


def test_every_kind_of_command_is_found():
    names = {case.values[0][0] for case in found_by(in_blocks)}
    assert names == set(app.build().commands)


@pytest.mark.parametrize(
    "line",
    [
        "ray submit cluster.yaml scripts/quantize.py -- MODEL --calibration TEXT --gpus-per-worker 1 --out model",
        "lipray quantize MODEL --calibration TEXT --out model --retry-failed",
        "lipray bench run -p bbob -s auto --in-process --workers 2",
        "$ lipray show run.db --jsno",
        "lipray resume run.db --workers auto \\\n  --cpus-per-worker 0",
        "lipray run --param x=0:1 --budget 9 --on time -- ./simulate {x}",
        "lipray init lab.db --param x=0:1 --budget 9 --x0 x=2",
    ],
)
def test_a_command_that_is_refused_for_its_flags_is_caught(line, monkeypatch):
    (words,) = in_blocks(f"```console\n{line}\n```\n")
    with pytest.raises(Exception, match=r"exits with 2|No such option|Give a number|measured data|must lie"):
        check(words, monkeypatch)
