"""Gives the objective the objects among the choices. They travel to a worker once, and jobs hold only labels."""

from dataclasses import replace
from typing import Any

from lipray.results.trial import with_objects_in
from lipray.runtime.evaluation import prepared
from lipray.runtime.identity import is_own_objective
from lipray.runtime.options import RunOptions
from lipray.space.objects import Objects, with_objects


class GivenObjects:
    """A class objective around the user's own."""

    def __init__(self, objective: Any, args: tuple[Any, ...], objects: Objects) -> None:
        self._function = prepared(objective, args)
        self._objects = objects

    def __call__(self, x: Any) -> Any:
        return self._function(with_objects(x, self._objects))


def given_objects(objective: Any, run: RunOptions, objects: Objects) -> tuple[Any, RunOptions]:
    """The objective and the callback, as functions of labels. A program gets the labels themselves."""
    if objects and (callback := run.callback):
        run = replace(run, callback=lambda trial: callback(with_objects_in(trial, objects)))
    if not objects or is_own_objective(objective):
        return objective, run
    return GivenObjects, replace(run, args=(objective, run.args, objects))
