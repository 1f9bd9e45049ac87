"""`{name}` and `{name:10.3E}` in a command or an input file."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from lipray.tables.numbers import positional

ROOT = "root"
PREVIOUS_FOLDER = "trial.previous_folder"
TRIAL_NAMES = ("trial.id", "trial.seed", "trial.folder", PREVIOUS_FOLDER)

# `{x: 1}` is YAML or JavaScript, so a format may start with a space only in the form `{x: 10.3E}`.
_FORMAT = r"(?::(?P<format>[^{}\s][^{}\n]*| [0-9]*\.[0-9]+[eEfFgG]))?"
_LITERAL = "literal"
_FALLBACK = re.compile(r"(?:(?P<format>.*?):)??else=(?P<text>.*)")
_SWITCH = re.compile(r"(?P<on>-.*?)?(?:/(?P<off>-.*))?")
_OPTION = re.compile(r"--?[A-Za-z]")
_SETTING = re.compile(r"[^-{=\s][^{=\s]*=")
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")

Values = Mapping[str, Any]


class Placeholders:
    """Fills in the declared names and leaves all other braces alone.

    A name that `values` lacks, such as an inactive parameter, takes its argument or its line away.
    `spellings` gives, for a name, the text in which the user typed a choice, by the choice's repr.
    """

    def __init__(self, names: Iterable[str], spellings: Mapping[str, Mapping[str, str]] | None = None) -> None:
        alternatives = "|".join(map(re.escape, [*names, ROOT, *TRIAL_NAMES]))
        self._pattern = re.compile(rf"\{{(?P<name>{alternatives}){_FORMAT}\}}")
        self._spellings = spellings or {}

    def fill(self, text: str, values: Values) -> str:
        """The text without the lines that need an absent value."""
        if self.needed(text) - values.keys():
            text = "".join(line for line in lines_of(text) if self.needed(line) <= values.keys())
        return self._pattern.sub(lambda match: self._written(match, values), text)

    def fill_arguments(self, words: Sequence[str], values: Values) -> list[str]:
        """The words without those that need an absent value, or the options whose values they are."""
        kept: list[str] = []
        follows_option = False
        for position, word in enumerate(words):
            is_present = self.needed(word) <= values.keys()
            is_switch = self._is_switch(word, values)
            if is_present:
                filled = self.fill(word, values)
                if filled or not is_switch:
                    kept.append(filled)
            elif follows_option and not is_switch and not _OPTION.match(word):
                kept.pop()
            follows_option = position > 0 and is_present and _takes_a_value(word)
        return kept

    def unclear_options(self, words: Sequence[str]) -> list[tuple[str, str]]:
        """Each `name={x}` with the option before it, where that may as well take no value, like `--verbose`."""
        return [
            (option, word)
            for option, word in pairwise(words[1:])
            if _takes_a_value(option) and _SETTING.match(word) and option != "--set" and words.count(option) == 1
        ]

    def used(self, text: str) -> set[str]:
        return {match["name"] for match in self._active(text)}

    def needed(self, text: str) -> set[str]:
        """The names in use that have no `else=`."""
        return {match["name"] for match in self._active(text) if not _FALLBACK.fullmatch(match["format"] or "")}

    def undeclared(self, text: str) -> set[str]:
        """The words in braces that look like placeholders and are none."""
        words = re.findall(r"\{(\s*[\w.]+\s*)(?::[^{}\n]*)?\}", self._pattern.sub("", text))
        return set(words) - self.used(text)

    def after_dollar(self, text: str) -> set[str]:
        """The names that stand as `${name}`, which is a variable to a shell and to Hydra."""
        return {match["name"] for match in self._active(text) if not match["format"] and _follows_dollar(match)}

    def _active(self, text: str) -> list[re.Match[str]]:
        return [match for match in self._pattern.finditer(text) if match["format"] != _LITERAL]

    def _is_switch(self, word: str, values: Values) -> bool:
        match = self._pattern.fullmatch(word)
        if not match or not match["format"] or not _SWITCH.fullmatch(match["format"]):
            return False
        return isinstance(values.get(match["name"], False), bool)

    def _written(self, match: re.Match[str], values: Values) -> str:
        name = match["name"]
        form = match["format"]
        if form == _LITERAL:
            return f"{{{name}}}"
        if form and (fallback := _FALLBACK.fullmatch(form)):
            if name not in values:
                return fallback["text"]
            form = fallback["format"]
        value = values[name]
        if form:
            return _formatted(value, form, match[0])
        if spelling := self._spellings.get(name, {}).get(repr(value)):
            return spelling
        # No exponent: argparse takes -1e-05 for an option, and YAML takes 1e-05 for text.
        return positional(value) if isinstance(value, float) else str(value)


def lines_of(text: str) -> list[str]:
    """With their ends. `splitlines` would also break at a form feed or a Unicode separator."""
    return _LINE.findall(text)


def _formatted(value: Any, form: str, placeholder: str) -> str:
    if isinstance(value, bool) and (switch := _SWITCH.fullmatch(form)):
        return switch["on" if value else "off"] or ""
    try:
        return format(value, form)
    except (ValueError, TypeError, OverflowError) as error:
        if form.startswith(("--", "/-")):
            remedy = "A flag that is there or not needs a parameter whose choices are true,false."
        else:
            remedy = "Use a Python format such as 10.3E, .4f or 5d."
        raise ValueError(f"{placeholder} cannot write {value!r} ({error}). {remedy}") from None


def _takes_a_value(word: str) -> bool:
    """Whether the word is an option that does not carry its value itself."""
    return _OPTION.match(word) is not None and re.search(r"[=\s{]", word) is None


def _follows_dollar(match: re.Match[str]) -> bool:
    return match.string.endswith("$", 0, match.start())
