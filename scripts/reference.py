"""A hook of MkDocs that writes the reference: from the docstrings, and from the command line's own help."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import typer
from mkdocs.structure.files import File, Files

import lipray
from lipray.cli import app, workloads
from lipray.results.fit import Fit
from lipray.results.prediction import Prediction
from lipray.runtime.options import RUN_OPTIONS
from lipray.study.options import SEARCH_OPTIONS, SOURCE_OPTIONS

OPTIONS = SEARCH_OPTIONS | SOURCE_OPTIONS | RUN_OPTIONS
# What users are handed, and never import.
RETURNED = [
    Fit,
    Prediction,
    "lipray.bounds.gap.Gap",
    "lipray.bounds.gap.Forecast",
    "lipray.bounds.gap.Volume",
    "lipray.bounds.fit.LowerBound",
    "lipray.results.findings.Region",
    "lipray.results.findings.Subspace",
    "lipray.runtime.current.RunningTrial",
]
INTEGRATIONS = [
    "lipray.integrations.sklearn.LipraySearchCV",
    "lipray.integrations.optuna.LipraySampler",
    "lipray.integrations.optuna.prior_from",
    "lipray.integrations.tune.LipraySearch",
    "lipray.integrations.scipy.lipray_method",
    "lipray.integrations.ray.connection",
    "lipray.integrations.ray.with_modules",
    "lipray.report.write_report",
]


def found(entry: Any) -> Any:
    module, _, name = entry.rpartition(".") if isinstance(entry, str) else ("", "", "")
    return getattr(import_module(module), name) if module else entry


def escaped(text: str) -> str:
    """Outside code, a bracket of HTML is only text."""
    return re.sub(r"(`[^`]*`)|<", lambda match: match[1] or "&lt;", text)


def prose(thing: Any) -> str:
    """A docstring as Markdown. The options, which several functions share, have a section of their own."""
    text = (inspect.getdoc(thing) or "").partition("\n\nOptions:\n")[0]
    text = re.sub(r"(?m)^(Args|Attributes|Raises|Returns):$", r"**\1**\n", text)
    return escaped(re.sub(r"(?m)^    ([\w, *]+): ", r"- `\1`: ", text))


def call(name: str, thing: Any) -> str:
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return ""
    listed = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    own = [p for p in listed if not p.name.startswith("_")]
    if "\n\nOptions:\n" in (inspect.getdoc(thing.__init__ if inspect.isclass(thing) else thing) or ""):
        own = [p for p in own if p.name not in OPTIONS] + [inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)]
    return f"```python\n{name}{inspect.Signature(own)}\n```"


def entries(thing: Any) -> Iterator[str]:
    name = thing.__name__
    is_handed_out = thing in (lipray.Result, lipray.Trial, *map(found, RETURNED))
    yield from (f"## {name}", "" if is_handed_out else call(name, thing), prose(thing))
    for attribute, member in vars(thing).items() if inspect.isclass(thing) else ():
        is_property = isinstance(member, property | cached_property)
        is_documented = (is_property or inspect.isroutine(member)) and member.__doc__
        if is_documented and not attribute.startswith("_") and thing not in (lipray.Float, lipray.Int, lipray.Choice):
            member = getattr(thing, attribute)
            yield from (f"### {name}.{attribute}", "" if is_property else call(attribute, member), prose(member))


def page(title: str, things: list[Any], *ending: str) -> str:
    parts = [f"# {title}", *(part for thing in things for part in entries(found(thing))), *ending]
    return "\n\n".join(filter(None, parts)) + "\n"


def commands(command: Any, name: str) -> Iterator[str]:
    yield f"## {name}\n\n```text\n{command.get_help(command.context_class(command, info_name=name))}\n```"
    for word, inner in getattr(command, "commands", {}).items():
        if name == "lipray" and word in workloads.WORKLOADS:
            inner = typer.main.get_command(import_module(f"{workloads.WORKLOADS[word][0]}.cli").app)
        yield from commands(inner, f"{name} {word}")


def pages() -> dict[str, str]:
    public = [thing for name in lipray.__all__ if callable(thing := getattr(lipray, name))]
    methods = [thing for name in lipray.methods.__all__ if callable(thing := getattr(lipray.methods, name))]
    options = "\n".join(f"- `{name}`: {escaped(option.help)}" for name, option in OPTIONS.items())
    return {
        "reference/python.md": page("Python", [*public, *RETURNED], "## Options", options),
        "reference/methods.md": page("Methods", methods),
        "reference/integrations.md": page("Integrations", INTEGRATIONS),
        "reference/commands.md": "\n\n".join(["# Commands", *commands(app.build(), "lipray")]) + "\n",
    }


def on_files(files: Files, config: Any) -> Files:
    """The README and the changelog are pages too. In the repository they lie beside docs/, and link into it."""
    outside = {"README.md": "index.md", "CHANGELOG.md": "changelog.md", "CONTRIBUTING.md": "contributing.md"}
    written = pages()
    for source, name in outside.items():
        written[name] = Path(source).read_text(encoding="utf-8").replace("](docs/", "](")
    for name, text in written.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **context: Any) -> str:
    markdown = re.sub(r"\]\((?:\.\./)?README\.md", "](index.md", markdown)
    return re.sub(r"\]\((?:\.\./)?(CHANGELOG|CONTRIBUTING)\.md", lambda match: f"]({match[1].lower()}.md", markdown)
