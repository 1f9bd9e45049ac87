"""`lipray bound`: how much better it can get, given a table of experiments or a store."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer


def bound(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table of experiments, or a store.")],
    target: Annotated[str | None, typer.Option(metavar="COLUMN", help="The table's column of results.")] = None,
    maximize: Annotated[
        bool | None, typer.Option("--maximize/--minimize", help="Which way is better (minimize by default).")
    ] = None,
    param: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=RANGE", help="A column's range, as for run; by default that of its cells. Repeats."),
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="A column that is no parameter. Repeats.")
    ] = None,
    law: Annotated[
        str,
        typer.Option(metavar="NAME", help="linear, exponential, logarithmic, power, lipschitz or working-hotelling."),
    ] = "auto",
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Estimate how much better the result can get, and where to try next."""
    from lipray.cli.experiments import read_experiments

    experiments = read_experiments(file, target, maximize, param or [], ignore or [])
    figures = experiments.figures(law)
    print(json.dumps(figures, allow_nan=False) if as_json else _in_words(figures))


def _in_words(figures: dict[str, Any]) -> str:
    lines = {"best": f"{figures['best']:.6g} at {_point(figures['x'])}"}
    if figures["gap"] is None:
        lines["gap"] = f"none: {figures['reason']}"
    else:
        strength = "estimated, not proved" if figures["kind"] == "estimated" else "certified"
        side = "above" if figures["direction"] == "maximize" else "below"
        lines["bound"] = f"{figures['bound']:.6g}: the optimum is not {side} this ({strength})"
        lines["gap"] = f"{figures['gap']:.3g} ({figures['kind']})"
    lines["held"] = f"at {figures['coverage']:.0%} of the rows kept out of the fit ({figures['law']} bound on each row)"
    lines["try next"] = _point(figures["next"]) if figures["next"] is not None else "no untried point was found"
    lines["rows"] = str(figures["rows"])
    return "\n".join(f"{label:<9} {text}" for label, text in lines.items())


def _point(x: dict[str, Any] | list[float]) -> str:
    named = x if isinstance(x, dict) else {f"x[{k}]": value for k, value in enumerate(x)}
    return ", ".join(f"{name}={f'{v:.6g}' if isinstance(v, float) else repr(v)}" for name, v in named.items())
