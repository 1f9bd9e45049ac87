"""`lipray report`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from lipray.cli.console import print_document


def report(
    stores: Annotated[
        list[str],
        typer.Argument(metavar="STORE...", help="A study's store, or several to compare. A run may still be going."),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="The page to write (- is standard output); by default STORE with .html, or comparison.html.",
        ),
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Keep the page up to date until the run is over.")] = False,
) -> None:
    """Write one HTML page about a study, or one that compares several. It works offline."""
    import lipray
    from lipray.cli.live_page import keep_current
    from lipray.report.comparison import page_about
    from lipray.report.frame import check_destination, save
    from lipray.study.store import store_path

    # As it was typed, where that is a path.
    paths = [Path(store) if Path(store).is_file() else store_path(store) for store in stores]
    names = _names(paths)
    output = output or (paths[0].with_suffix(".html") if len(paths) == 1 else paths[0].with_name("comparison.html"))
    is_printed = output == Path("-")
    if watch:
        if is_printed or (output.exists() and not output.is_file() and not output.is_dir()):
            raise ValueError("--watch rewrites a file, and cannot print the page. Name one, as in -o report.html.")
        if output.resolve() in [path.resolve() for path in paths]:
            raise ValueError(f"{output} is a store, and a report would destroy it. Name another file with -o.")
        keep_current(dict(zip(names, stores, strict=True)), output)
        return
    results = {name: lipray.load(store) for name, store in zip(names, stores, strict=True)}
    if is_printed:
        print_document(page_about(results).html())
        return
    check_destination(output)
    save(page_about(results).html(), output)
    if output.is_file():  # and not standard output itself
        typer.echo(output)


def _names(paths: Sequence[Path]) -> list[str]:
    """The files' names, with as many of their folders as it takes to tell them apart."""
    resolved = [path.resolve() for path in paths]
    if twice := [path for path, real in zip(paths, resolved, strict=True) if resolved.count(real) > 1]:
        raise ValueError(f"{twice[0]} is named twice. Name each store once.")
    parts = [path.absolute().parts for path in paths]
    depth = 1
    while len({whole[-depth:] for whole in parts}) < len(parts):
        depth += 1
    return [str(Path(*whole[-depth:])) for whole in parts]
