"""A flag that takes one value keeps only its last, so one that is given twice gets a warning."""

from typing import Any

import typer
from typer.core import TyperCommand

from lipray.errors import warn


def warn_of_repeated_flags(app: typer.Typer) -> None:
    for command in app.registered_commands:
        command.cls = _Command


class _Command(TyperCommand):
    def make_parser(self, ctx: Any) -> Any:
        """A parser that collects every use of a flag, and hands on the last."""
        singles: list[Any] = [p for p in self.params if p.param_type_name == "option" and not p.multiple]
        for flag in singles:
            flag.multiple = True
        parser: Any = super().make_parser(ctx)
        for flag in singles:
            flag.multiple = False
        collect = parser.parse_args

        def parse_args(args: list[str]) -> Any:
            values, *rest = collect(args)
            values |= {flag.name: _last(flag, values[flag.name]) for flag in singles if flag.name in values}
            return values, *rest

        parser.parse_args = parse_args
        return parser


def _last(flag: Any, values: list[Any]) -> Any:
    def written(value: Any) -> str:
        spelling: str = (flag.secondary_opts if value is False else flag.opts)[0]
        return spelling if flag.is_flag else f"{spelling} {value}"

    if dropped := [written(value) for value in values if value != values[-1]]:
        warn(f"{' and '.join(dropped)} is not used, since {written(values[-1])} comes after it. Keep one.")
    return values[-1]
