"""A Tune configuration as lipray's parameters, and the way between its points and theirs."""

import copy
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ray.tune.search import sample
from ray.tune.search.variant_generator import assign_value, parse_spec_vars

from lipray import Choice, Float, Int
from lipray.integrations._relay import Parameters, Point, is_in_order

Route = tuple[Any, ...]


class Config:
    """A nested configuration, and its searched entries under flat names such as "optimizer/lr".

    An option of a choice that has entries to search is a branch: a Config of its own, with the one key "model#1" for
    the second option of "model". Its parameters are active `when` that option is taken.
    """

    def __init__(self, config: Mapping[str, Any], when: str | None = None) -> None:
        self.given = copy.deepcopy(dict(config))
        _, domains, grids = parse_spec_vars(self.given)
        if grids:
            raise ValueError(f"Parameter {_name(grids[0][0])!r} is a grid_search. Make it a tune.choice.")
        if not domains:
            raise ValueError("The space has nothing to search. Give it entries such as tune.uniform(0, 1).")
        self._domains: dict[str, tuple[Route, Any]] = {_name(route): (route, domain) for route, domain in domains}
        self._branches: dict[str, Config] = {}
        parameters = []
        for route, domain in domains:
            name = _name(route)
            parameters.append((name, replace(_parameter(name, domain), when=when)))
            for position, option in enumerate(getattr(domain, "categories", [])):
                key = f"{name}#{position}"
                if any(parse_spec_vars({key: option})[1:]):
                    self._branches[key] = Config({key: option}, when=f"`{name}` == '#{position}'")
                    parameters += self._branches[key].parameters.items()
        self.parameters: Parameters = dict(parameters)
        if len(self.parameters) < len(parameters):
            raise ValueError('Two parameters have the same name once nested keys are joined with "/". Rename one.')

    def filled(self, x: Point) -> dict[str, Any]:
        config = copy.deepcopy(self.given)
        for name, (route, domain) in self._domains.items():
            parameter = self.parameters[name]
            value = x[name]
            if isinstance(parameter, Choice):
                position = parameter.options.index(value)
                key = f"{name}#{position}"
                value = self._branches[key].filled(x)[key] if key in self._branches else domain.categories[position]
            assign_value(config, route, copy.deepcopy(value))
        return config

    def point(self, configuration: Mapping[str, Any]) -> Point:
        x: Point = {}
        for name, (route, _) in self._domains.items():
            parameter = self.parameters[name]
            try:
                value = configuration[name] if name in configuration else _entry(configuration, route)
            except (LookupError, TypeError):
                raise ValueError(f"The configuration {configuration!r} lacks {name!r}. Give it a value.") from None
            x |= self._chosen(name, parameter, value) if isinstance(parameter, Choice) else {name: value}
        return x

    def _chosen(self, name: str, choice: Choice, value: Any) -> Point:
        """The option that gives `value`, with the values of its branch."""
        options = self._domains[name][1].categories
        for position, option in enumerate(options):
            key = f"{name}#{position}"
            if key not in self._branches:
                if option is value or option == value:
                    return {name: choice.options[position]}
            elif (inner := self._branches[key].point_if_held({key: value})) is not None:
                return {name: choice.options[position]} | inner
        raise ValueError(f"Parameter {name!r} has no choice {value!r}. Use one of {options}.")

    def point_if_held(self, configuration: Mapping[str, Any]) -> Point | None:
        """None unless the configuration has this one's fixed entries, and its searched ones within their ranges."""
        try:
            x = self.point(configuration)
        except ValueError:
            return None
        inside = all(self.parameters[name].holds(value) for name, value in x.items())
        return x if inside and self.filled(x) == configuration else None


def _entry(configuration: Any, route: Route) -> Any:
    for key in route:
        configuration = configuration[key]
    return configuration


def _name(route: Route) -> str:
    return "/".join(map(str, route))


def _parameter(name: str, domain: Any) -> Float | Int | Choice:
    sampler = domain.get_sampler()
    step = None
    if isinstance(sampler, sample.Quantized):
        step = sampler.q
        sampler = sampler.sampler
    log = isinstance(sampler, sample.LogUniform)
    if isinstance(domain, sample.Categorical):
        return _choice(domain.categories)
    if isinstance(domain, sample.Integer):
        step = step or 1
        high = domain.upper - 1 if step == 1 else domain.upper  # Tune includes the upper end only with a larger step
        return Int(math.ceil(domain.lower / step) * step, high, log=log, step=step)
    if isinstance(domain, sample.Float) and math.isfinite(domain.upper - domain.lower):
        return Float(domain.lower, domain.upper, log=log, step=step)
    raise ValueError(f"Parameter {name!r} has no bounds to search within. Use tune.uniform, loguniform or randint.")


def _choice(options: list[Any]) -> Choice:
    """A Choice with one value for each option: the option itself if all are plain and distinct, else its position."""
    with suppress(ValueError):
        if not (choice := Choice(options, ordered=is_in_order(options)).checked("option")).objects:
            return choice
    return Choice([f"#{position}" for position in range(len(options))])
