"""A formula's text as a tree. `formulae` parses it, with a few more of R's operators.

Only that library's parser is used. Its design matrices would look up any function that a formula
names in the caller's scope, and call it.
"""

import re
from dataclasses import dataclass
from typing import Any

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner

import relaplace as rl

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKENS = re.compile(
    rf"(?P<PACKAGE>\w+::)|(?P<IDENTIFIER>{_NAME})|(?P<BQNAME>`[^`]+`)"
    r"""|(?P<NUMBER>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)|(?P<STRING>"[^"]*"|'[^']*')"""
    r"|(?P<STAR_STAR>\^)|(?P<PIPE>\|\|)|(?P<AND>&)|(?P<SPECIAL>%(?:in|/)?%)"
)
_TRUTHS = {"TRUE": True, "FALSE": False, "True": True, "False": False}


@dataclass(frozen=True)
class Name:
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Value:
    value: float | bool | str

    def __str__(self) -> str:
        if isinstance(self.value, bool):
            return str(self.value).upper()
        return f"'{self.value}'" if isinstance(self.value, str) else f"{self.value:.15g}"


@dataclass(frozen=True)
class Call:
    """Operators and brackets are calls too. A sum has all its terms as arguments."""

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()

    def __str__(self) -> str:
        parts = [*map(str, self.arguments), *(f"{name}={x}" for name, x in self.keywords)]
        if self.function == "(" or re.fullmatch(_NAME, self.function):
            return f"{self.function.strip('(')}({', '.join(parts)})"
        return self.function.join(parts) if len(parts) > 1 else self.function + parts[0]


Node = Name | Value | Call


def is_call(node: Node, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions


class _Scanner(Scanner):
    current: int

    def scan_token(self) -> None:
        if not (found := _TOKENS.match(self.code, self.current)):
            if self.peek() in "`'\"":
                raise ScanError(f"a {self.peek()} is not closed")
            if self.peek().isdigit():
                raise ScanError(f"Unexpected character: {self.peek()}")
            super().scan_token()
            return
        self.current, kind, text = found.end(), found.lastgroup, found[0]
        if kind != "PACKAGE":
            self.add_token(kind, float(text.rstrip("L")) if kind == "NUMBER" else text[1:-1])


class _Parser(Parser):
    """With R's precedence, in which -x^2 is -(x^2)."""

    def _chain(self, kind: str, operand: Any) -> Any:
        found = operand()
        while self.match(kind):
            found = expr.Binary(found, self.previous(), operand())
        return found

    def comparison(self) -> Any:
        return self._chain("AND", self._negation)

    def _negation(self) -> Any:
        if self.match("BANG"):
            return expr.Unary(self.previous(), self._negation())
        return super().comparison()

    def interaction(self) -> Any:
        return self._chain("SPECIAL", super().interaction)

    def unary(self) -> Any:
        if self.match(["PLUS", "MINUS"]):
            return expr.Unary(self.previous(), self.unary())
        base = self.call()
        return expr.Binary(base, self.previous(), self.unary()) if self.match("STAR_STAR") else base


def parse(text: Any, option: str) -> Node:
    """The tree of an argument of `build`. A one-sided formula is a `~` with one argument."""
    if not isinstance(text, str) or not text.strip():
        raise rl.ModelError(f"{option} must be given as text, and not as {text!r}.")
    is_one_sided = text.lstrip().startswith("~")
    try:
        parser = _Parser(_Scanner("0" * is_one_sided + text).scan(add_intercept=False))
        tree = parser.parse()
        if not parser.at_end():
            raise ParseError(f"{parser.peek().lexeme} is out of place")
        node = _node(tree)
    except (ScanError, ParseError, RecursionError) as error:
        cause = str(error).replace("Don't know how to parse ''", "it ends too soon").rstrip(".")
        raise rl.ModelError(
            f"{option} cannot be read: {cause}.\n  {text}\nPut a random term in brackets, like "
            "(1|site), and a name with spaces or symbols in backquotes, like `Catch (t)`."
        ) from None
    return Call("~", node.arguments[1:]) if is_one_sided and isinstance(node, Call) else node


def _node(tree: Any) -> Node:
    match tree:
        case expr.Variable(name=name, level=None):
            return Value(_TRUTHS[name.lexeme]) if name.lexeme in _TRUTHS else Name(name.lexeme)
        case expr.QuotedName(expression=name):
            return Name(name.literal)
        case expr.Literal(value=value):
            return Value(value)
        case expr.Grouping(expression=inner):
            return Call("(", (_node(inner),))
        case expr.Unary(operator=operator, right=right):
            return Call(operator.lexeme, (_node(right),))
        case expr.Binary(operator=operator) if operator.lexeme == "+":
            terms = []
            while isinstance(tree, expr.Binary) and tree.operator.lexeme == "+":
                terms.append(tree.right)
                tree = tree.left
            return Call("+", tuple(map(_node, [tree, *reversed(terms)])))
        case expr.Binary(left=left, operator=operator, right=right):
            return Call(operator.lexeme.replace("**", "^"), (_node(left), _node(right)))
        case expr.Call(callee=expr.Variable(name=name, level=None), args=given):
            named = [x for x in given if isinstance(x, expr.Assign)]
            return Call(
                name.lexeme.removeprefix("np."),
                tuple(_node(x) for x in given if not isinstance(x, expr.Assign)),
                tuple((x.name.name.lexeme, _node(x.value)) for x in named),
            )
    raise ParseError("it has an index, an assignment, or a call of what is no function")
