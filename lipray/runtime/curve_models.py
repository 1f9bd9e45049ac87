"""A model that takes the places `on`, as SciPy's `curve_fit` does, turned into a function of the point."""

import copy
import functools
import inspect
from typing import Any

import numpy as np

from lipray.space.space import Space, SpaceLike


def as_objective(model: Any, space: SpaceLike, on: Any, args: Any) -> Any:
    """`model(on, a, b)` and `model(x, on)` are wrapped. Any other is an objective as it stands."""
    if on is None or args is not None or isinstance(model, type):
        return model
    try:
        signature = inspect.signature(model)
        places = np.asarray(on, float) if isinstance(on, list | tuple | np.ndarray) else on
    except (TypeError, ValueError):  # the checks of the objective and of `on` will say why
        return model
    space = space if isinstance(space, Space) else Space(space)
    is_box = space.is_box
    by_position, by_name = (space.names, {}) if is_box else ((), dict.fromkeys(space.names))
    takes_parameters = _binds(signature, on, *by_position, **by_name)
    if not takes_parameters and (_binds(signature, None) or not _binds(signature, None, on)):
        return model

    @functools.wraps(model)  # so that a store knows it by the model's name
    def objective(x: Any) -> Any:
        own = copy.copy(places)  # the model may change it in place
        if not takes_parameters:
            return model(x, own)
        return model(own, *x) if is_box else model(own, **x)

    return objective


def _binds(signature: inspect.Signature, /, *args: Any, **keywords: Any) -> bool:
    try:
        signature.bind(*args, **keywords)
    except TypeError:
        return False
    return True
