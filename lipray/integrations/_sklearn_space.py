"""scikit-learn's `param_distributions` as a space: one dict, or a list of them of which each point uses one."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lipray.errors import is_number
from lipray.integrations._relay import is_in_order
from lipray.space.distributions import is_distribution, range_of
from lipray.space.objects import label_of, with_labels, with_objects
from lipray.space.parameters import Choice, Parameter
from lipray.space.space import Space

_WHICH_DICT = "param_distributions"
_DRAWS = 200  # from a distribution that can only be sampled


class Distributions:
    """The space, and the way from its points to an estimator's parameters.

    In a list of dicts, one more parameter chooses the dict. A name that several share becomes `C (0)`, `C (1)`, ...
    """

    def __init__(self, given: Any) -> None:
        dicts = [given] if isinstance(given, Mapping) else given
        if not dicts or not all(isinstance(entries, Mapping) for entries in dicts):
            raise TypeError(f"param_distributions must be a dict or a list of dicts, not {given!r}.")
        has_branches = len(dicts) > 1 or not dicts[0]
        uses = Counter(name for entries in dicts for name in entries)
        parameters: dict[str, Parameter] = {_WHICH_DICT: Choice(range(len(dicts)))} if has_branches else {}
        self._names: dict[str, str] = {}
        for k, entries in enumerate(dicts):
            for name, spec in entries.items():
                parameter = _parameter(name, spec)
                if has_branches:
                    own = f" and ({parameter.when})" if parameter.when else ""
                    parameter = replace(parameter, when=f"{_WHICH_DICT} == {k}{own}")
                unique = name if uses[name] == 1 else f"{name} ({k})"
                parameters[unique] = parameter
                self._names[unique] = name
        self.space = Space(parameters)

    def params(self, x: Mapping[str, Any]) -> dict[str, Any]:
        point = with_objects(with_labels(x), self.space.objects)
        return {self._names[name]: value for name, value in point.items() if name in self._names}


def _parameter(name: str, spec: Any) -> Parameter:
    """As in scikit-learn, a tuple lists choices, and is no range."""
    if isinstance(spec, Parameter):
        return spec
    if is_distribution(spec):
        return range_of(name, spec)
    if hasattr(spec, "rvs"):
        generator = np.random.RandomState(0)
        draws = [spec.rvs(random_state=generator) for _ in range(_DRAWS)]
        return _choice(name, sorted(draws) if all(map(is_number, draws)) else draws)
    if isinstance(spec, Mapping | set | frozenset):
        raise TypeError(f"Parameter {name!r} must be a list of choices or a distribution, not {spec!r}.")
    return _choice(name, spec if isinstance(spec, Iterable) and not isinstance(spec, str) else [spec])


def _choice(name: str, given: Iterable[Any]) -> Choice:
    values = list({_key(value): value for value in Choice(given).values}.values())
    ordered = is_in_order(values)
    with suppress(ValueError):  # two read alike, as lambdas do, or 1 and 1.0
        return Choice(values, ordered=ordered).checked(name)
    return Choice({f"{k}: {label_of(value)}": value for k, value in enumerate(values)}, ordered=ordered).checked(name)


def _key(value: Any) -> object:
    """It is the same for a value that is listed twice."""
    try:
        hash(value)
    except TypeError:
        return id(value)
    return type(value), value, repr(value)
