"""A formula cut at its kinks, into comparisons that are as smooth as the metrics in them.

`abs(m - 3) <= t` is `m - 3 <= t and 3 - m <= t`, and `min(a, b) <= 0` is `a <= 0 or b <= 0`.
"""

from itertools import product
from math import prod

from lipray.space.expressions import Call, Chain, Comparison, Formula, Junction, Number, Term, names_in

# Every clause must hold, and a clause holds if any of its comparisons does.
Clauses = list[list[Comparison]]

_MOST_PIECES = 256  # a sum of n absolute values has 2^n


def clauses_of(formula: Formula) -> Clauses:
    """The formula in conjunctive normal form. Empty if that would be too long."""
    try:
        return _clauses(formula, [4 * _MOST_PIECES])
    except (OverflowError, RecursionError):
        return []


def _clauses(formula: Formula, allowance: list[int]) -> Clauses:
    allowance[0] -= 1
    if allowance[0] < 0:
        raise OverflowError
    if isinstance(formula, Comparison):
        if (junction := _cut(formula)) is None:
            return [[formula]]
        formula = junction
    parts = [_clauses(part, allowance) for part in formula.parts]
    if formula.word == "and":
        return [clause for part in parts for clause in part]
    if prod(map(len, parts)) * sum(max(map(len, part)) for part in parts) > _MOST_PIECES:
        raise OverflowError
    return [[piece for clause in chosen for piece in clause] for chosen in product(*parts)]


def _cut(comparison: Comparison) -> Junction | None:
    """The same, as a junction of comparisons that each lack its first kink."""
    if comparison.relation not in ("<", "<="):
        return None
    left, relation, right = comparison.left, comparison.relation, comparison.right
    if found := _branches(left):
        is_max, terms = found
        return Junction("and" if is_max else "or", tuple(Comparison(term, relation, right) for term in terms))
    if found := _branches(right):
        is_max, terms = found
        return Junction("or" if is_max else "and", tuple(Comparison(left, relation, term) for term in terms))
    return None


def _branches(term: Term) -> tuple[bool, list[Term]] | None:
    """Whether the term is the largest or the smallest of some simpler terms, and those."""
    match term:
        case Call("abs", (inner,)) if names_in(inner):
            return True, [inner, Chain(Number(0.0), (("-", inner),))]
        case Call("max" | "min" as function, arguments):
            return function == "max", list(arguments)
        case Chain(first, rest):
            operands = [("", first), *rest]
            for k, (_, operand) in enumerate(operands):
                if (found := _branches(operand)) and (rises := _rises_with(operands, k)) is not None:
                    variants = ([*operands[:k], (operands[k][0], each), *operands[k + 1 :]] for each in found[1])
                    return found[0] == rises, [Chain(variant[0][1], tuple(variant[1:])) for variant in variants]
    return None


def _rises_with(operands: list[tuple[str, Term]], k: int) -> bool | None:
    """Whether a chain rises or falls with its operand `k`. None if that depends on the values."""
    symbols = {symbol for symbol, _ in operands[1:]}
    if symbols <= {"+", "-"}:
        return operands[k][0] != "-"
    factors = [term.value for j, (_, term) in enumerate(operands) if j != k and isinstance(term, Number)]
    if symbols <= {"*", "/"} and operands[k][0] != "/" and len(factors) == len(operands) - 1:
        return prod(factors) > 0
    return None
