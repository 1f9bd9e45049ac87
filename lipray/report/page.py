"""The page about one study: its sections in order."""

import os
from pathlib import Path

from lipray.models.numerics import own_arithmetic
from lipray.report import (
    answer,
    curves,
    failures,
    fit,
    front,
    model,
    options,
    parameters,
    places,
    progress,
    records,
    timeline,
)
from lipray.report.drawing import house_style
from lipray.report.frame import Page, check_destination, save
from lipray.report.importance import estimate_importance
from lipray.report.run import Run
from lipray.results.result import Result


def write_report(result: Result, path: str | os.PathLike[str], *, title: str | None = None) -> None:
    """Write one HTML page about a result, with its answer, its charts and every trial. It needs no network.

    An earlier page at `path` is replaced in one step, and no other file ever is.
    """
    if not isinstance(result, Result):
        raise TypeError(f"write_report needs a Result, not {result!r}. For a store, pass lipray.load(path).")
    check_destination(Path(path))
    save(page_for(result, title).html(), Path(path))


def page_for(result: Result, title: str | None) -> Page:
    with own_arithmetic(), house_style():
        run = Run(result)
        importances = [estimate_importance(view) for view in run.modelled]
        overall = parameters.over_all_goals(importances)
        picture, predictions = model.section_and_data(run, overall)
        sections = {
            "Front": front.section(run, overall),
            "Fit": fit.section(run),
            "Progress": progress.section(run),
            "Trials": records.section(run, overall),
            "Curves": curves.section(run),
            "Parameters": parameters.section(run, importances),
            "What matters": parameters.importance_section(run, importances),
            "Model": picture,
            "Related studies": answer.related_section(run),
            "Map": places.map_section(run, overall),
            "Directions": places.directions_section(run),
            "Trust regions": places.regions_section(run),
            "Timeline": timeline.section(run),
            "Failures": failures.section(run),
            "Repeats": answer.repeats_section(run),
            "Settings": options.section(run),
        }
        data = {"studies": [records.records(run, overall)], "model": predictions}
        return Page(title, answer.section(run), sections, data)
