"""Reads a study's TOML file, in whichever form an editor saved it."""

import re
import shlex
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lipray.cli import options
from lipray.cli.specs import number
from lipray.errors import suggestion, warn
from lipray.tables.text import folded, read_text

_KEYS = [*options.ALL, "command", "objective"]
# A repeated flag's name is singular, and means the same as its key.
_SYNONYMS = {"param": "params", "constraint": "constraints", "template": "templates"}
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
    text, guessed = read_text(path)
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
    if guessed and (foreign := re.search(r"\w*[^\x00-\x7f]\w*", str(content))):
        warn(f"{path} is not UTF-8, so it was read as Windows-1252. If {foreign[0]!r} is wrong, save it as UTF-8.")
    return content


def _checked(key: str, value: Any) -> Any:
    match key, value:
        case "command", str():
            return _split_command(value)
        case "command", list() if all(type(word) in (str, int, float) for word in value):
            return [str(word) for word in value]
        case "params", dict():
            _refuse_stray_options(value)
            return value
        case "x0", dict():
            return [value]
        case ("x0" | "args", list()) | ("method", dict()) | ("workers" | "noise", int() | float()):
            return value
        case "templates", dict():
            return _checked(key, [f"{source}:{destination}" for source, destination in value.items()])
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


def _split_command(text: str) -> list[str]:
    try:
        words = shlex.split(text.replace("\\\n", " "))
    except ValueError as error:
        raise ValueError(f"command cannot be split into arguments: {error}.") from None
    if operators := [
        word for word in words if word in ("|", "&&", "||", ">", ">>", "<", "2>&1") and word in text.split()
    ]:
        raise ValueError(f"command has {operators[0]!r}, but no shell runs it. Write: sh -c '...'")
    return words


def _refuse_stray_options(params: Mapping[str, Any]) -> None:
    """In TOML, a key that is added at the end of the file falls under [params]."""
    for name, spec in params.items():
        key = _SYNONYMS.get(name, name.replace("-", "_"))
        is_range = isinstance(spec, str) and re.search(r"^[-+0-9. eE]+:|,", spec)
        is_choice = isinstance(spec, list) and key not in ("constraints", "templates", "command", "x0", "prior", "copy")
        if key in _KEYS and not (is_range or is_choice or isinstance(spec, dict)):
            raise ValueError(
                f"{name} stands below [params], where it would be a parameter. Move it above that line. "
                f"For a parameter of that name, write {name} = {{ values = [...] }}."
            )
