"""`{name}` and `{name:10.3E}` in a command or an input file."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from lipray.tables.numbers import positional

ROOT = "root"
# `{x: 1}` is YAML or JavaScript, so a format may start with a space only in the form `{x: 10.3E}`.
_FORMAT = r"(?::(?P<format>[^{}\s][^{}\n]*| [0-9]*\.[0-9]+[eEfFgG]))?"


class Placeholders:
    """Fills in the declared names and leaves all other braces alone.

    `spellings` gives, for a name, the text in which the user typed a choice, by the choice's repr.
    """

    def __init__(self, names: Iterable[str], spellings: Mapping[str, Mapping[str, str]] | None = None) -> None:
        self._pattern = re.compile(rf"\{{(?P<name>{'|'.join(map(re.escape, [*names, ROOT]))}){_FORMAT}\}}")
        self._spellings = spellings or {}

    def fill(self, text: str, values: Mapping[str, Any]) -> str:
        return self._pattern.sub(lambda match: self._written(match, values[match["name"]]), text)

    def used(self, text: str) -> set[str]:
        return {match["name"] for match in self._pattern.finditer(text)}

    def undeclared(self, text: str) -> set[str]:
        """The words in braces that look like placeholders and are none."""
        return set(re.findall(r"\{(\s*\w+\s*)(?::[^{}\n]*)?\}", self._pattern.sub("", text))) - self.used(text)

    def _written(self, match: re.Match[str], value: Any) -> str:
        if match["format"]:
            try:
                return format(value, match["format"])
            except (ValueError, TypeError, OverflowError) as error:
                raise ValueError(
                    f"{match[0]} cannot write {value!r} ({error}). Use a Python format such as 10.3E, .4f or 5d."
                ) from None
        if spelling := self._spellings.get(match["name"], {}).get(repr(value)):
            return spelling
        # No exponent: argparse takes -1e-05 for an option, and YAML takes 1e-05 for text.
        return positional(value) if isinstance(value, float) else str(value)
