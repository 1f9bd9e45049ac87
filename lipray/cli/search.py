"""From options as they were typed, in flags or in a TOML file, to the space and the keywords of a search."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from lipray.cli import options, specs
from lipray.cli.console import note
from lipray.cli.features import features_in_words, with_features, with_stored_features
from lipray.cli.priors import read_priors, read_related
from lipray.cli.show import printable
from lipray.cli.starting_points import starting_points
from lipray.errors import suggestion, warn
from lipray.methods.protocol import Method
from lipray.methods.registry import resolve_method
from lipray.space.parameters import Choice, Float, Int, Parameter
from lipray.space.rules import Rules
from lipray.space.space import Space
from lipray.study.settings import Settings
from lipray.tables.text import folded

_ECHOED = 30


def given_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that were given, in the form of a TOML file's keys."""
    given = {name: value for name, value in flags.items() if value is not None and value != []}
    for key in given.keys() & NAMED_ENTRIES.keys():
        given[key] = by_name(key, given[key])
    if "commands" in given:
        given["commands"] = [specs.split_command(text) for text in given["commands"]]
    if "job_alive" in given:
        given["job_alive"] = specs.split_command(given["job_alive"], "job_alive")
    return given


def _condition(text: str) -> tuple[str, str]:
    name, colon, condition = (part.strip() for part in text.partition(":"))
    if not (name and colon and condition):
        raise ValueError(f"""{text!r} needs a name and a colon, as in --when "momentum: optimiser == 'sgd'".""")
    return name, condition


def _goal(text: str) -> tuple[str, str]:
    name, _, direction = (part.strip() for part in text.rpartition("="))
    if not name:
        raise ValueError(f"The goal {text!r} needs a name and a direction, as in --goal accuracy=maximize.")
    return name, direction


# The options whose entries have names, and how one entry is typed.
NAMED_ENTRIES: dict[str, Callable[[str], tuple[str, Any]]] = {
    "params": lambda text: specs.named(text, "--param x=-5:5"),
    "when": _condition,
    "default": lambda text: specs.named(text, "--default dropout=0"),
    "features": lambda text: specs.named(text, "--features ligand=ligands.csv"),
    "cases": specs.parse_case,
    "goals": _goal,
    "fix": lambda text: specs.named(text, "--fix temperature=60"),
}


def by_name(key: str, texts: Sequence[str]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for name, entry in map(NAMED_ENTRIES[key], texts):
        if name in entries:
            subject = {"params": "Parameter", "cases": "Case", "goals": "Goal"}.get(key, f"{key} for")
            raise ValueError(
                f"{subject} {name!r} is given twice. {'Join them with and' if key == 'when' else 'Keep one'}."
            )
        entries[name] = entry
    return entries


def parameters(
    given: Mapping[str, Any], stored: Mapping[str, Parameter] | None = None, *, replacing: bool = False
) -> dict[str, Parameter]:
    """The stored parameters and the given ones, or with `replacing` only these.

    New bounds leave a stored condition and default as they are.
    """
    stored = stored or {}
    named = {} if replacing else dict(stored)
    tables = given.get("features", {})
    for name, spec in given.get("params", {}).items():
        parameter = _parameter(name, spec)
        if name in stored and not isinstance(spec, dict):
            parameter = _of_stored_kind(parameter, stored[name])
        if old := named.get(name):
            parameter = _with_unchanged(parameter, old)
            parameter = parameter if name in tables else with_stored_features(name, parameter, old)
        named[name] = parameter
    for name, path in tables.items():
        is_listed = name in given.get("params", {})
        named[name] = with_features(name, path, named[name] if is_listed else None, named.get(name))
    for key in ("when", "default"):
        for name, entry in given.get(key, {}).items():
            if name not in named:
                raise ValueError(f"{key} names {name!r}, which is no parameter. {suggestion(name, named)}")
            is_typed = key == "default" and isinstance(entry, str)
            change: dict[str, Any] = {key: specs.parse_setting(entry, named[name]) if is_typed else entry}
            named[name] = dataclasses.replace(named[name], **change)
    return {name: parameter.checked(name) for name, parameter in named.items()}


def _of_stored_kind(new: Parameter, old: Parameter) -> Parameter:
    """A lone number, as in `temp=80`, does not say whether it is real, whole or a choice."""
    if isinstance(new, Choice) or new.low != new.high:
        return new
    if isinstance(old, Choice):
        same = [option for option in old.options if option == new.low and not isinstance(option, bool)]
        return Choice(same[:1] or [new.low], ordered=old.ordered)
    if isinstance(old, Int):
        return new if new.low % 1 else Int(int(new.low), int(new.low))
    return Float(new.low, new.high)


def _with_unchanged(new: Parameter, old: Parameter) -> Parameter:
    if new.when is None:
        new = dataclasses.replace(new, when=old.when)
    if old.has_default and not new.has_default:
        new = dataclasses.replace(new, default=old.default)
    return new


def spellings(given: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    toml = {"True": "true", "False": "false"}
    params = given.get("params", {})
    return {name: specs.spellings(spec) if isinstance(spec, str) else toml for name, spec in params.items()}


def new_space(given: Mapping[str, Any], *, may_be_box: bool, stored: Space | None = None) -> Space:
    """Parameters named x[0], x[1], ... make a box."""
    if not (named := parameters(given, stored.parameters if stored else None, replacing=True)):
        raise ValueError("There are no parameters. Give each as in --param x=-5:5, or under [params] in a TOML file.")
    is_box = may_be_box and list(named) == [f"x[{k}]" for k in range(len(named))]
    return Space(list(named.values()) if is_box else named)


def changed_space(stored: Settings, given: Mapping[str, Any]) -> Space:
    """A stored space with other bounds for the parameters that are given."""
    named = parameters(given, stored.space.parameters)
    for name, parameter in named.items():
        if name not in stored.space.parameters and not parameter.has_default:
            raise ValueError(
                f"The stored study has no parameter {name!r}. {suggestion(name, stored.space.names)} "
                f"To add it, say what the old trials had, as in --default {name}=0."
            )
    return Space(list(named.values()) if stored.space.is_box else named)


def echo_space(given: Mapping[str, Any], space: Space) -> None:
    """Show how the parameters were understood."""
    width = max(map(len, space.names[:_ECHOED]))
    lines = [f"  {name:<{width}}  {_in_words(space.parameters[name])}" for name in space.names[:_ECHOED]]
    if len(space.names) > _ECHOED:
        lines.append(f"  ... and {len(space.names) - _ECHOED} more")
    note(printable("\n".join(["Parameters:", *lines])))
    for name, spec in given.get("params", {}).items():
        if isinstance(spec, str) and (numbers := specs.numbers_among_words(spec)):
            warn(
                f"Parameter {name!r} has the number {numbers[0]} among its words: {_in_words(space.parameters[name])}. "
                f"""If a comma belongs to a name, put quotes around that name, as in "solvent=THF,'1,4-dioxane'"."""
            )


def _in_words(parameter: Parameter) -> str:
    if isinstance(parameter, Choice):
        shown = [repr(option) for option in parameter.options[:_ECHOED]]
        words = [f"one of {', '.join(shown)}{', ...' if len(parameter.options) > _ECHOED else ''}"]
        if parameter.ordered:
            words.append("in order")
        if parameter.features is not None:
            words.append(features_in_words(parameter))
    elif parameter.low == parameter.high:
        words = [f"fixed at {parameter.low}"]
    else:
        words = [f"{parameter.low} to {parameter.high}"]
        if isinstance(parameter, Int):
            words.append("whole numbers")
        if parameter.log:
            words.append("log scale")
        if parameter.step and not (isinstance(parameter, Int) and parameter.step == 1):
            words.append(f"steps of {parameter.step}")
    if parameter.when:
        words.append(f"when {parameter.when}")
    if parameter.has_default:
        words.append(f"default {parameter.default!r}")
    return "; ".join(words)


def keywords(given: Mapping[str, Any], space: Space, stored: Settings | None = None) -> dict[str, Any]:
    """The search options that were given, as `Study` takes them."""
    found = {name: given[name] for name in options.SEARCH if name in given and name not in options.SPACE_KEYS}
    if "method" in found:
        found["method"] = _method(found["method"])
    if "noise" in found:
        found["noise"] = number_or_auto("noise", found["noise"])
    if "x0" in found:
        found["x0"] = [point for entry in found["x0"] for point in starting_points(entry, space)]
    goals = list(dict(found.get("goals", stored.goals if stored else ())))
    if "related" in found:
        found["related"] = read_related(found["related"], space, goals)
    if "prior" in found:
        rules = Rules(space, found.get("constraints", stored.constraints if stored else []))
        metrics = [name for name in rules.metrics if name not in goals]
        found["prior"] = read_priors(found["prior"], space, metrics, goals)
    return found


def direction(given: Mapping[str, Any]) -> str | None:
    """None where neither --maximize nor --minimize was given, which leaves it to the goals."""
    if "maximize" not in given:
        return None
    return "maximize" if given["maximize"] else "minimize"


def number_or_auto(name: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if folded(value) != "auto" and specs.number(value) is None:
        raise ValueError(f"{name} must be a number or auto, not {value!r}.")
    return "auto" if folded(value) == "auto" else specs.number(value)


def _refuse_unknown(table: Mapping[str, Any], known: list[str], where: str) -> None:
    for key in table:
        if key not in known:
            raise ValueError(f"{where} has no key {key!r}. {suggestion(key, known)}")


def _method(given: str | Mapping[str, Any]) -> Method:
    settings = {"name": given} if isinstance(given, str) else {k.replace("-", "_"): v for k, v in given.items()}
    if not isinstance(name := settings.pop("name", None), str):
        raise ValueError('A method with settings needs its name, as in method = { name = "cgp-tr", ... }.')
    method: Any = resolve_method(folded(name))
    _refuse_unknown(settings, [field.name for field in dataclasses.fields(method)], f"The method {name!r}")
    return dataclasses.replace(method, **settings)


def _parameter(name: str, spec: Any) -> Parameter:
    where = f"Parameter {name!r}"
    match spec:
        case str():
            return specs.parse_parameter(name, spec)
        case [low, high] if {type(low), type(high)} <= {int, float}:
            return Float(low, high)
        case list():
            return Choice(spec)
        case bool():
            return Choice([spec])
        case int():
            return Int(spec, spec)
        case float():
            return Float(spec, spec)
        case dict():
            _refuse_unknown(spec, ["low", "high", "type", "log", "step", "values", "ordered", "when", "default"], where)
            return _parameter_from_table(where, dict(spec))
    raise ValueError(f'{where} must be text such as "0:1:log", a list or a table, not {spec!r}.')


def _parameter_from_table(where: str, table: dict[str, Any]) -> Parameter:
    kinds: dict[str, Any] = {"float": Float, "int": Int, "choice": Choice}
    kind = folded(str(table.pop("type", "choice" if "values" in table else "float")))
    if kind not in kinds:
        raise ValueError(f"{where} has no type {kind!r}. {suggestion(kind, kinds)}")
    needed = {"values"} if kind == "choice" else {"low", "high"}
    optional = {"ordered"} if kind == "choice" else {"log", "step"}
    if not needed <= table.keys() <= needed | optional | {"when", "default"}:
        raise ValueError(f"{where} needs either low and high (with log and step), or values (with ordered).")
    for key, value in table.items():
        if key in ("log", "ordered") and not isinstance(value, bool):
            raise ValueError(f"{where}: {key} must be true or false, not {value!r}.")
        is_figure = key in ("low", "high", "step") or (key == "default" and kind != "choice")
        if is_figure and isinstance(value, str) and specs.number(value) is not None:
            table[key] = specs.number(value)
    return kinds[kind](**table)
