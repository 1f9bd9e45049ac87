"""`lipray report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    store: Annotated[Path, typer.Argument(help="The study's store. Its run may still be going.", show_default=False)],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The page to write; by default the store's name with .html.")
    ] = None,
) -> None:
    """Write one HTML page about a study, which works offline."""
    import lipray
    from lipray.report import write_report

    result = lipray.load(store)
    output = output or store.with_suffix(".html")
    write_report(result, output, title=store.name)
    if output.is_file():  # and not standard output itself
        typer.echo(output)
