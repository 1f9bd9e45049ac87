"""Parameters and points as they are typed: `lr=1e-5:0.1:log`, `act=relu,gelu`, `x=1,y=2`."""

import math
import re
import shlex
from collections.abc import Mapping
from typing import Any, NoReturn

from lipray.errors import suggestion
from lipray.space.parameters import Choice, ChoiceValue, Float, Int, Parameter
from lipray.space.space import Space
from lipray.tables.numbers import NUMBER, readings
from lipray.tables.text import folded

_ITEM = re.compile(r"""\s*(?:(["'])(?P<quoted>(?:(?!\1).)*)\1\s*|(?P<bare>[^,]*))(?:,|\Z)""", re.DOTALL)
_WORDS = {"true": True, "false": False, "none": None}
_SHELL_OPERATORS = ("|", "&&", "||", ">", ">>", "<", "2>&1")
_FORMS = "Write LOW:HIGH, with :log, :int or :step=SIZE after it if you like, or choices such as a,b,c."
# Ranges in other notations, which would otherwise pass for choices.
_SLIPS = [
    (r"[-+]?[0-9]+(,[0-9]+)?:[-+]?[0-9]+(,[0-9]+)?(:[a-z].*)?", "a range takes decimal points, not commas"),
    (rf"{NUMBER}:{NUMBER}[:,].*\b(log|int|step=.*)", "a range takes colons, not commas"),
    (rf"{NUMBER}(\s*(\.\.|-|–|;|to)\s*|\s+){NUMBER}", "a range has a colon between its ends"),
    (r"[\[({].*[])}]", "it takes no brackets"),
]


def number(text: str) -> int | float | None:
    """A number as it is typed in a program: an int if it has only digits."""
    text = text.strip()
    if not re.fullmatch(NUMBER, text) or not math.isfinite(value := float(text := text.replace("−", "-"))):
        return None
    return int(text) if text.lstrip("+-").isdigit() else value


def named(text: str, example: str) -> tuple[str, str]:
    name, equals, rest = text.partition("=")
    if not equals or not name.strip():
        raise ValueError(f"{text!r} needs a name and an equals sign, as in {example}.")
    return name.strip(), rest.strip()


def parse_parameter(name: str, spec: str) -> Parameter:
    def refuse(cause: str) -> NoReturn:
        raise ValueError(f"Parameter {name!r}: cannot read {spec!r}: {cause}. {_FORMS}")

    listed, ordered = _without_ordered(spec)
    items = _items(listed)
    if len(items) == 1 and ":" in listed and not items[0][1]:
        return _parse_range(name, spec).checked(name)
    for pattern, cause in _SLIPS:
        if re.fullmatch(pattern, listed) and number(listed) is None:
            refuse(f"{cause} (put quotes around a choice that only looks like one)")
    if any(not text and not quoted for text, quoted in items):
        refuse('a choice is empty (write "" if you mean that)')
    values = [text if quoted else _typed(text) for text, quoted in items]
    only = values[0]
    if len(values) == 1 and isinstance(only, int | float) and not isinstance(only, bool):
        return (Int(only, only) if isinstance(only, int) else Float(only, only)).checked(name)
    return Choice(values, ordered=ordered).checked(name)


def spellings(spec: str) -> dict[str, str]:
    """How the choices were typed, by their repr, so that a program gets `true` or `3.10` and not `True` or `3.1`."""
    bare = [text for text, quoted in _items(_without_ordered(spec)[0]) if not quoted]
    typed = [text for text in bare if not isinstance(_typed(text), str) and not re.search(r"[0-9.][eE]|−", text)]
    return {repr(_typed(text)): text for text in typed}


def numbers_among_words(spec: str) -> list[str]:
    """The unquoted choices that are numbers, where others are words. A comma inside a name gives such."""
    items = _items(_without_ordered(spec)[0])
    numbers = [text for text, quoted in items if not quoted and type(_typed(text)) in (int, float)]
    has_words = any(not quoted and isinstance(_typed(text), str) and number(text) is None for text, quoted in items)
    return numbers if has_words else []


def _without_ordered(spec: str) -> tuple[str, bool]:
    listed, ordered = re.subn(r":\s*ordered\s*\Z", "", spec.strip(), flags=re.IGNORECASE)
    return listed.strip(), bool(ordered)


def _items(text: str) -> list[tuple[str, bool]]:
    """The parts between commas, and whether each was quoted."""
    items = []
    position = 0
    while match := _ITEM.match(text, position):
        quoted = match["quoted"] is not None
        items.append((match["quoted"] if quoted else match["bare"].strip(), quoted))
        position = match.end()
        if not match[0].endswith(","):
            break
    return items


def _typed(text: str) -> ChoiceValue:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    value = number(text)
    return text if value is None or re.match(r"0[0-9]", text) else value


def _parse_range(name: str, spec: str) -> Float | Int:
    where = f"Parameter {name!r}"
    low_text, high_text, *words = (part.strip() for part in spec.split(":"))
    low = number(low_text)
    high = number(high_text)
    if low is None or high is None:
        bad = low_text if low is None else high_text
        raise ValueError(f"{where}: the bound {bad!r} in {spec!r} is no finite number. {_FORMS}")
    given: dict[str, Any] = {}
    for word in words:
        key, equals, size = (part.strip() for part in word.lower().partition("="))
        if number(key) is not None or (key == "step" and number(size) is None):
            raise ValueError(f"{where}: cannot read {word!r} in {spec!r}. A step is written as in 0:10:step=0.5.")
        if key not in ("log", "int", "float", "step") or bool(equals) != (key == "step"):
            raise ValueError(f"{where}: {word!r} in {spec!r} is unknown. {suggestion(key, ['log', 'int', 'step'])}")
        if key in given or {key, *given} >= {"int", "float"}:
            raise ValueError(f"{where}: {word!r} in {spec!r} repeats or contradicts what stands before it.")
        given[key] = number(size) if equals else True
    kind: Any = Int if given.pop("int", False) else Float
    given.pop("float", None)
    return kind(low, high, **given)


def read_choice(text: str, choice: Choice) -> ChoiceValue:
    """The choice that a text means, also after a spreadsheet has turned it into TRUE, 7 or 0,5; else the text."""
    numbers = set(readings(text).values())
    tests = [
        lambda option: option == text,
        lambda option: option == text.strip(),
        lambda option: folded(option) == folded(text),
        lambda option: number(option) in numbers,
    ]
    for test in tests:
        if len(found := [option for option in choice.options if test(str(option))]) == 1:
            return found[0]
    return text.strip()


def parse_point(given: str | Mapping[str, Any] | list[Any], space: Space) -> Any:
    """A point from `x=1,act=relu`, or from a table of the TOML file."""
    if isinstance(given, str):
        pairs = _pairs(given, "--x0 x=1,y=2")
        if len(dict(pairs)) < len(pairs):
            raise ValueError(f"x0 {given!r} names a parameter twice. Repeat --x0 for another point.")
        given = {name: parse_setting(text, space.parameters.get(name)) for name, text in pairs}
    if space.is_box and isinstance(given, Mapping) and given.keys() == set(space.names):
        return [given[name] for name in space.names]
    return given


def parse_case(text: str) -> tuple[str, dict[str, Any]]:
    """A load case from `cold:temp=-20,weight=2`."""
    name, _, rest = (part.strip() for part in text.partition(":"))
    example = "--case cold:temp=-20,weight=2"
    if not name or "=" in name:
        raise ValueError(f"{text!r} needs a name and a colon, as in {example}.")
    case: dict[str, Any] = {}
    for key, written in _pairs(rest, example) if rest else []:
        items = _items(written)
        is_quoted = len(items) == 1 and items[0][1]
        value = items[0][0] if is_quoted else written
        if key in ("data", "sigma"):
            case.setdefault(key, []).append(value)
        elif key in case:
            raise ValueError(f"Case {name!r} gives {key!r} twice. Keep one.")
        else:
            case[key] = value if is_quoted or _typed(value) is None else _typed(value)
    return name, case


def split_command(text: str, option: str = "command") -> list[str]:
    try:
        words = shlex.split(text.replace("\\\n", " "))
    except ValueError as error:
        raise ValueError(f"{option} cannot be split into arguments: {error}.") from None
    for word in words:
        if word in _SHELL_OPERATORS and word in text.split():
            remedy = "Write: sh -c '...'" + (", or list each in commands." if word == "&&" else "")
            raise ValueError(f"{option} has {word!r}, but no shell runs it. {remedy}")
    return words


def _pairs(text: str, example: str) -> list[tuple[str, str]]:
    return [named(part, example) for part in re.split(r",(?=[^,=]+=)", text)]


def parse_setting(text: str, parameter: Parameter | None) -> Any:
    if isinstance(parameter, Choice):
        items = _items(text)
        return read_choice(items[0][0] if len(items) == 1 else text, parameter)
    return text if number(text) is None else number(text)
