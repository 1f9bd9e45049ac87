"""The language of constraints and conditions, as a tree. Nothing in it is ever run as code."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import NoReturn

FUNCTIONS = ("abs", "min", "max", "sqrt", "log", "exp")

_NAME = r"[^\W\d][\w.]*(?:\[[0-9]+\])?"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>{_NAME})|`(?P<quoted>[^`]+)`
    |(?P<text>'[^']*'|"[^"]*")|(?P<symbol>\*\*|<=|>=|==|!=|\S))""",
    re.VERBOSE,
)
_SPELLINGS = {"≤": "<=", "≥": ">=", "≠": "!=", "^": "**", "−": "-"}
_LITERALS = {"true": True, "false": False, "none": None}
_MIRRORED = {">": "<", ">=": "<="}
_MAX_NESTING = 50
_FORMS = (
    "Compare numbers and names with <= >= < > == != or in (...), and join comparisons with `and` and `or`, as in "
    '"a + 2*b <= 100" or "kind == \'deep\'". Put a name with other characters in `backticks`.'
)


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Label:
    """A choice that is no number."""

    value: str | bool | None


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Chain:
    """`first`, then each operator with its operand, from left to right. A long sum is so not a deep tree."""

    first: "Term"
    rest: tuple[tuple[str, "Term"], ...]


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Term", ...]


@dataclass(frozen=True)
class Comparison:
    """`relation` is "<", "<=", "==" or "!="."""

    left: "Term"
    relation: str
    right: "Term"


@dataclass(frozen=True)
class Junction:
    """`word` is "and" or "or"."""

    word: str
    parts: tuple["Formula", ...]


Term = Number | Label | Name | Chain | Call
Formula = Comparison | Junction
Node = Term | Formula


def walk(node: Node) -> Iterator[Node]:
    """The node, and all below it."""
    yield node
    below: tuple[Node, ...] = ()
    match node:
        case Chain(first, rest):
            below = (first, *(operand for _, operand in rest))
        case Call(_, parts) | Junction(_, parts):
            below = parts
        case Comparison(left, _, right):
            below = (left, right)
    for part in below:
        yield from walk(part)


def names_in(node: Node) -> frozenset[str]:
    return frozenset(part.name for part in walk(node) if isinstance(part, Name))


def spelled(term: Term) -> str:
    """A term as a formula writes it."""

    def operand(part: Term) -> str:
        return f"({spelled(part)})" if isinstance(part, Chain) else spelled(part)

    match term:
        case Name(name):
            return name if re.fullmatch(_NAME, name) else f"`{name}`"
        case Chain(first, rest):
            return operand(first) + "".join(f" {symbol} {operand(part)}" for symbol, part in rest)
        case Call(function, arguments):
            return f"{function}({', '.join(map(spelled, arguments))})"
    return repr(term.value).removesuffix(".0")


def parse(text: str, subject: str, parameters: Collection[str]) -> Formula:
    """The formula in a text. An error begins with `subject`.

    No word is reserved: `and`, `in` or `min` is a name wherever a name can stand, and so is a parameter called `None`.
    """
    return _Parser(text, subject, parameters).whole()


class _Parser:
    def __init__(self, text: str, subject: str, parameters: Collection[str]) -> None:
        self.text = text
        self.subject = subject
        self.parameters = parameters
        self.tokens = [(m.lastgroup or "", m[m.lastgroup or 0]) for m in _TOKEN.finditer(text)][::-1]
        self.nesting = 0

    def refuse(self, cause: str) -> NoReturn:
        unquoted = re.sub("`[^`]+`", "", self.text)
        odd = [name for name in self.parameters if name in unquoted and not re.fullmatch(_NAME, name)]
        hint = f"Write `{odd[0]}` in backticks, and in a shell put the formula in 'single quotes'." if odd else _FORMS
        raise ValueError(f"{self.subject}: {cause}. {hint}")

    def take(self, *words: str) -> str | None:
        """The next token, if it is one of these symbols or plain words."""
        if self.tokens and self.tokens[-1][0] in ("symbol", "name"):
            word = _SPELLINGS.get(self.tokens[-1][1], self.tokens[-1][1])
            if word in words:
                self.tokens.pop()
                return word
        return None

    def whole(self) -> Formula:
        node = self.disjunction()
        if self.take("="):
            self.refuse("an equality is written with ==")
        if self.tokens:
            self.refuse(f"{self.tokens[-1][1]!r} is out of place")
        return self.formula(node)

    def formula(self, node: Node) -> Formula:
        if isinstance(node, Name) and node.name in self.parameters:  # a switch, as in when="use_dropout"
            return Comparison(node, "==", Label(True))
        return node if isinstance(node, Formula) else self.refuse("it has no <=, >=, <, > or other comparison")

    def term(self, node: Node) -> Term:
        return self.refuse("a comparison stands where a number should") if isinstance(node, Formula) else node

    def disjunction(self) -> Node:
        return self.junction("or", lambda: self.junction("and", self.comparisons))

    def junction(self, word: str, operand: Callable[[], Node]) -> Node:
        parts = [operand()]
        while self.take(word):
            parts.append(operand())
        return parts[0] if len(parts) == 1 else Junction(word, tuple(map(self.formula, parts)))

    def comparisons(self) -> Node:
        """`1 <= a <= 2` is two of them."""
        left = self.sum()
        if word := self.take("in", "not"):
            return self.membership(self.term(left), negated=word == "not")
        found = []
        while relation := self.take("<=", ">=", "<", ">", "==", "!="):
            right = self.sum()
            found.append(self.comparison(self.term(left), relation, self.term(right)))
            left = right
        if not found:
            return left
        return found[0] if len(found) == 1 else Junction("and", tuple(found))

    def comparison(self, left: Term, relation: str, right: Term) -> Comparison:
        if relation in ("==", "!="):
            left = self.literal(left)
            right = self.literal(right)
        if not names_in(left) | names_in(right):
            self.refuse("it names no parameter or metric")
        if relation in _MIRRORED:
            return Comparison(right, _MIRRORED[relation], left)
        return Comparison(left, relation, right)

    def literal(self, side: Term) -> Term:
        if isinstance(side, Name) and side.name not in self.parameters and side.name.lower() in _LITERALS:
            return Label(_LITERALS[side.name.lower()])
        return side

    def membership(self, left: Term, *, negated: bool) -> Formula:
        opening = self.take("(", "[") if not negated or self.take("in") else None
        if opening is None:
            self.refuse("`in` needs a list in brackets")
        members = self.listed(")" if opening == "(" else "]")
        parts = tuple(self.comparison(left, "!=" if negated else "==", member) for member in members)
        return Junction("and" if negated else "or", parts)

    def listed(self, closing: str) -> tuple[Term, ...]:
        members = [self.term(self.sum())]
        while self.take(",") and self.tokens[-1:] != [("symbol", closing)]:
            members.append(self.term(self.sum()))
        return tuple(members) if self.take(closing) else self.refuse("a bracket is not closed")

    def sum(self) -> Node:
        return self.chain(lambda: self.chain(self.signed, "*", "/", "%"), "+", "-")

    def chain(self, operand: Callable[[], Node], *symbols: str) -> Node:
        first = operand()
        rest = []
        while symbol := self.take(*symbols):
            rest.append((symbol, self.term(operand())))
        return Chain(self.term(first), tuple(rest)) if rest else first

    def signed(self) -> Node:
        self.nesting += 1
        if self.nesting > _MAX_NESTING:
            self.refuse(f"it is nested more than {_MAX_NESTING} deep")
        sign = self.take("+", "-")
        inner = self.signed() if sign else self.power()
        self.nesting -= 1
        if sign != "-":
            return inner
        return Number(-inner.value) if isinstance(inner, Number) else Chain(Number(0.0), (("-", self.term(inner)),))

    def power(self) -> Node:
        base = self.atom()
        return Chain(self.term(base), (("**", self.term(self.signed())),)) if self.take("**") else base

    def atom(self) -> Node:
        if self.take("("):
            inner = self.disjunction()
            return inner if self.take(")") else self.refuse("a bracket is not closed")
        kind, word = self.tokens.pop() if self.tokens else self.refuse("it ends too early")
        if kind == "symbol":
            self.refuse("a quote is not closed" if word in "'\"" else f"{word!r} is out of place")
        if kind == "number":
            return Number(float(word))
        if kind == "text":
            return Label(word[1:-1])
        return self.call(word) if self.take("(") else Name(word)

    def call(self, function: str) -> Call:
        if function not in FUNCTIONS:
            known = ", ".join(FUNCTIONS)
            self.refuse(f"it cannot call {function}(), only {known}; return that quantity as a metric instead")
        arguments = self.listed(")")
        if (len(arguments) > 1) != (function in ("min", "max")):
            self.refuse(f"{function}() takes {'two or more numbers' if len(arguments) == 1 else 'one number'}")
        return Call(function, arguments)
