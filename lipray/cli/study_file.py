"""Reads a study's TOML file, in whichever form an editor saved it."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lipray.cli import options
from lipray.cli.search import NAMED_ENTRIES, by_name
from lipray.cli.specs import number, split_command
from lipray.errors import suggestion, warn
from lipray.tables.text import folded, read_bytes, text_of

_KEYS = [*options.ALL, "command", "objective"]
# A repeated flag's name is singular, and means the same as its key.
_SYNONYMS = {"param": "params", "constraint": "constraints", "template": "templates", "case": "cases"}
_SYNONYMS |= {"defaults": "default", "results": "result", "patterns": "pattern", "goal": "goals"}
# Below [params] these are refused as misplaced options. The list must not grow: a new key stays a parameter's name.
_NEVER_PARAMETERS = {"params", "param", "budget", "method", "constraints", "constraint", "seed", "ordered", "x0"}
_NEVER_PARAMETERS |= {"prior", "noise", "lipschitz", "confidence", "target", "tolerance", "min_volume", "maximize"}
_NEVER_PARAMETERS |= {"store", "templates", "template", "copy", "result", "pattern", "args", "workers", "address"}
_NEVER_PARAMETERS |= {"cpus_per_worker", "gpus_per_worker", "timeout", "retries", "time_limit", "progress"}
_NEVER_PARAMETERS |= {"command", "objective"}
_LISTS = ("constraints", "constraint", "templates", "template", "command", "x0", "prior", "copy")
_MEANT = {"parameters": "params", "space": "params", "direction": "maximize", "function": "objective"}
_TYPOGRAPHY = {"\u00a0": "a no-break space", "“": "a curly quote", "”": "a curly quote", "‘": "a curly quote"}
_TYPOGRAPHY |= {"’": "a curly quote", "−": "a typographic minus", "\\": "a backslash, which needs 'single quotes'"}


def read_study_file(path: Path) -> dict[str, Any]:
    """The file's options under the names of `options.ALL`, with `command` as a list."""
    given: dict[str, Any] = {}
    for written, value in _parse(path).items():
        key = folded(written).replace("-", "_")
        key = _SYNONYMS.get(key, key)
        try:
            if key not in _KEYS:
                raise ValueError(f"there is no key {written!r}. {suggestion(_MEANT.get(key, key), _KEYS)}")
            if key in given:
                raise ValueError(f"{written!r} is given twice, in two spellings. Keep one.")
            given[key] = _checked(key, value)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    if not given:
        raise ValueError(f"{path} is empty. It needs a budget, a command or an objective, and [params].")
    return given


def _parse(path: Path) -> dict[str, Any]:
    text, code_page = text_of(read_bytes(path), str(path))
    # Web pages put no-break spaces around keys, where TOML allows only plain ones.
    text = re.sub(r"(?m)^[^\S\n]*[\w-]+[^\S\n]*=[^\S\n]*|^[^\S\n]+$", lambda m: m[0].replace("\u00a0", " "), text)
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        cause = next((f" It has {what}." for sign, what in _TYPOGRAPHY.items() if sign in line), "")
        if not cause and "Invalid value" in str(error):
            cause = " Text needs quotes, true and false are in lower case, and numbers take a decimal point."
        raise ValueError(f"{path} is not valid TOML: {error}.{cause}\n  {line.strip()}".rstrip()) from None
    if code_page and (foreign := re.search(r"\w*[^\x00-\x7f]\w*", str(content))):
        warn(f"{path} is not UTF-8, so it was read as {code_page}. If {foreign[0]!r} is wrong, save it as UTF-8.")
    return content


def _checked(key: str, value: Any) -> Any:
    match key, value:
        case (("command" | "job_alive"), str() | list()):
            return _command(key, value)
        case "commands", list():
            return [_step(step) for step in value]
        case "params", dict():
            _refuse_stray_options(value)
            return value
        case "cases", dict():
            return {name: _case(name, case) for name, case in value.items()}
        case "cases", list() if all(isinstance(case, dict) for case in value):
            raise ValueError("each case is a table with its name, as in [cases.cold], and not [[cases]].")
        case "x0", dict():
            return [value]
        case ("x0" | "args", list()) | ("method" | "when" | "default" | "features" | "goals", dict()):
            return value
        case (("workers" | "noise" | "keep" | "timeout" | "time_limit" | "cost_budget"), int() | float()):
            return value
        case "sigma", dict():
            return [f"{column}={_sigma(sigma)}" for column, sigma in value.items()]
        case "sigma", _:
            return [_sigma(sigma) for sigma in (value if isinstance(value, list) else [value])]
        case "templates", dict():
            return [f"{source}:{destination}" for source, destination in _texts(key, value).items()]
        case (("read" | "compare"), dict()):
            return [f"{name}={place}" for name, place in _texts(key, value).items()]
    value = _of_declared_kind(key, value)
    return by_name(key, value) if key in NAMED_ENTRIES else value


def _of_declared_kind(key: str, value: Any) -> Any:
    kind = options.ALL[key].kind if key in options.ALL else str
    if kind == list[str]:
        values = value if isinstance(value, list) else [value]
        if all(isinstance(entry, str) for entry in values):
            return values
    elif kind in (int, float):
        figure = number(value) if isinstance(value, str) else value
        if type(figure) in (int, float):
            return figure
    elif isinstance(value, kind):
        return value
    wanted = {bool: "true or false", str: "text in quotes", int: "a whole number", float: "a number"}
    raise ValueError(f"{key} must be {wanted.get(kind, 'a list of texts in quotes')}, not {value!r}.")


def _texts(key: str, table: Mapping[str, Any]) -> Mapping[str, str]:
    for name, entry in table.items():
        if not isinstance(entry, str):
            hint = " A name with a dot needs quotes too." if isinstance(entry, dict) else ""
            raise ValueError(f"{name} in {key} must be text in quotes, not {entry!r}.{hint}")
    return table


def _sigma(value: Any) -> str:
    if type(value) not in (str, int, float):
        raise ValueError(f'sigma must be a number, or text such as "1%", not {value!r}.')
    return str(value)


def _command(key: str, value: Any) -> list[str]:
    if isinstance(value, str):
        if "\u00a0" in value:
            raise ValueError(f"{key} has a no-break space, which parts no arguments. Type it again, or give a list.")
        return split_command(value, key)
    if isinstance(value, list) and all(type(word) in (str, int, float) for word in value):
        return [str(word) for word in value]
    raise ValueError(f"{key} must be text in quotes, or a list of arguments, not {value!r}. A chain is commands.")


def _step(step: Any) -> list[str] | dict[str, Any]:
    if not isinstance(step, dict):
        return _command("command", step)
    step = {key.replace("-", "_"): entry for key, entry in step.items()}
    if step.keys() != {"command", "wait_for"} or not isinstance(step["wait_for"], str):
        raise ValueError(
            f'a table in commands is as in {{ command = "sbatch job.sh", wait_for = "done" }}, not {step}.'
        )
    return step | {"command": _command("command", step["command"])}


def _case(name: str, case: Any) -> dict[str, Any]:
    if not isinstance(case, dict):
        raise ValueError(f"the case {name} must be a table, as in {name} = {{ load = 5, weight = 2 }}, not {case!r}.")
    checked = {key: _checked(key, value) if key in ("data", "sigma") else value for key, value in case.items()}
    if isinstance(weight := case.get("weight"), str) and number(weight) is not None:
        checked["weight"] = number(weight)
    return checked


def _refuse_stray_options(params: Mapping[str, Any]) -> None:
    """In TOML, a key that is added at the end of the file falls under [params]."""
    for name, spec in params.items():
        key = name.replace("-", "_")
        is_range = isinstance(spec, str) and re.search(r"^[-+0-9. eE]+:|,", spec)
        is_choice = isinstance(spec, list) and key not in _LISTS
        if key in _NEVER_PARAMETERS and not (is_range or is_choice or isinstance(spec, dict)):
            raise ValueError(
                f"{name} stands below [params], where it would be a parameter. Move it above that line. "
                f"For a parameter of that name, write {name} = {{ values = [...] }}."
            )
