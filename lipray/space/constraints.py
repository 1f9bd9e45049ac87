"""A user's constraints, parsed and split into the parts that must each hold."""

import re
from collections.abc import Mapping
from functools import cached_property

from lipray.errors import suggestion
from lipray.space.expressions import Comparison, Formula, Junction, names_in, parse
from lipray.space.formulas import Measure, check_formula
from lipray.space.linear import Linear, linear_form
from lipray.space.parameters import Parameter
from lipray.space.pieces import clauses_of


class Constraint(Measure):
    """A formula with the text that it came from. A comparison with an inactive parameter holds."""

    def __init__(self, text: str, formula: Formula, parameters: Mapping[str, Parameter]) -> None:
        super().__init__(formula, parameters, holds_if_inactive=True)
        self.text = text
        self._parameters = parameters

    @cached_property
    def equality(self) -> Linear | None:
        """Its sum and total, if it is a linear equality on parameters."""
        return self._linear("==")

    @cached_property
    def ceiling(self) -> Linear | None:
        """The same, if it says that a sum of parameters stays below a total."""
        return self._linear("<=", "<")

    @cached_property
    def clauses(self) -> list[list[Measure]]:
        """Its smooth pieces. It holds where each clause has one that does."""
        return [
            [Measure(piece, self._parameters, holds_if_inactive=True) for piece in clause]
            for clause in clauses_of(self.formula)
        ] or [[self]]

    def _linear(self, *relations: str) -> Linear | None:
        is_such = isinstance(self.formula, Comparison) and self.formula.relation in relations
        return linear_form(self.formula, self._parameters) if is_such else None


def parse_constraint(text: str, parameters: Mapping[str, Parameter]) -> list[Constraint]:
    """The constraints in a text: two for a chain such as `1 <= a <= 2`, or for two joined by `and`."""
    if not isinstance(text, str):
        raise ValueError(f'A constraint must be text such as "a + b <= 100", not {text!r}.')
    subject = f"Constraint {text!r}"
    formula = parse(text, subject, parameters)
    for name in sorted(names_in(formula) - parameters.keys()):
        if re.fullmatch(r"x\[\d+\]", name):
            raise ValueError(f"{subject}: there is no {name}. {suggestion('', parameters)}")
    parts = _conjuncts(formula)
    for part in parts:
        check_formula(part, parameters, subject, is_solved=linear_form(part, parameters) is not None)
    return [Constraint(text, part, parameters) for part in parts]


def _conjuncts(formula: Formula) -> list[Formula]:
    if isinstance(formula, Junction) and formula.word == "and":
        return [conjunct for part in formula.parts for conjunct in _conjuncts(part)]
    return [formula]
