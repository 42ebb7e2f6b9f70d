"""The terms that a formula's right side stands for, by Wilkinson and Rogers's algebra as in R."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import relaplace as rl

from ._syntax import Call, Name, Node, Value, is_call

Term = tuple[Node, ...]  # the variables of an interaction

STRUCTURES = "us", "diag", "cs", "ar1"
_OPERATORS = "+", "-", "*", "/", ":", "^", "%in%", "("
_MOST = 10_000  # terms


class Fixed(NamedTuple):
    intercept: bool
    terms: list[Term]


class Random(NamedTuple):
    structure: str
    varying: Fixed
    group: Term


class Side(NamedTuple):
    fixed: Fixed
    offsets: list[Node]
    random: list[Random]

    def variables(self, random: bool = True) -> list[Node]:
        terms = [*self.fixed.terms, tuple(self.offsets)]
        for each in self.random if random else ():
            terms += [*each.varying.terms, each.group]
        return list(dict.fromkeys(x for term in terms for x in term))


def substituted(node: Node, dot: Node) -> Node:
    """With something in place of each `.` that stands for terms."""
    if isinstance(node, Call) and node.function in _OPERATORS:
        return Call(node.function, tuple(substituted(x, dot) for x in node.arguments))
    return Call("(", (dot,)) if node == Name(".") else node


def names_in(node: Node) -> Iterator[str]:
    if isinstance(node, Name):
        yield node.text
    elif isinstance(node, Call):
        for each in (*node.arguments, *(x for _, x in node.keywords)):
            yield from names_in(each)


def side(node: Node) -> Side:
    order = {x: k for k, x in enumerate(dict.fromkeys(_leaves(node)))}
    terms = [tuple(sorted(term, key=order.__getitem__)) for term in _expand(node)]
    fixed, offsets, random = [], list[Node](), list[Random]()
    for term in terms:
        special = [x for x in term if isinstance(x, Call) and (_bar(x) or x.function == "offset")]
        if not special:
            fixed.append(term)
        elif len(term) > 1:
            raise rl.ModelError(f"{special[0]} cannot be part of an interaction. Add it with +.")
        elif bar := _bar(special[0]):
            random += _random(special[0], bar)
        else:
            offsets.append(special[0])
    return Side(Fixed(_intercept(node) is not False, sorted(fixed, key=len)), offsets, random)


def _bar(call: Call) -> Call | None:
    """The x | g of a random term, which may lie within the name of a structure."""
    if call.function in ("|", "||"):
        return call
    first = call.arguments[0] if call.arguments else None
    is_logical = call.function in ("I", "ifelse", "factor", "as.factor", "as.numeric")
    return (
        first if isinstance(first, Call) and is_call(first, "|", "||") and not is_logical else None
    )


def _random(call: Call, bar: Call) -> list[Random]:
    structure = "diag" if bar.function == "||" else "us" if call is bar else call.function
    if call is not bar and (call.function not in STRUCTURES or call != Call(call.function, (bar,))):
        raise rl.ModelError(
            f"{call} is not a covariance structure that this model has. "
            f"Those are {', '.join(STRUCTURES)}, each of one term like (x|group)."
        )
    varying, groups = map(side, bar.arguments)
    has_more = varying.offsets or varying.random or groups.offsets or groups.random
    if has_more or not groups.fixed.terms or not (varying.fixed.intercept or varying.fixed.terms):
        raise rl.ModelError(f"({bar}) must have terms before its bar, and groups after it.")
    return [Random(structure, varying.fixed, group) for group in groups.fixed.terms]


def _leaves(node: Node) -> Iterator[Node]:
    if isinstance(node, Call) and node.function in _OPERATORS:
        for each in node.arguments:
            yield from _leaves(each)
    else:
        yield node


def _intercept(node: Node) -> bool | None:
    """What the last of any 0, 1 and −1 asks for."""
    if isinstance(node, Value):
        return bool(node.value)
    if not isinstance(node, Call) or node.function not in ("+", "-", "("):
        return None
    said = list(map(_intercept, node.arguments))
    if node.function == "-" and said[-1] is not None:
        said[-1] = not said[-1]
    return next((x for x in reversed(said) if x is not None), None)


def _distinct(terms: Iterable[frozenset[Node]]) -> list[frozenset[Node]]:
    found: dict[frozenset[Node], None] = {}
    for term in terms:
        found[term] = None
        if len(found) > _MOST:
            raise rl.ModelError(f"the formula stands for more than {_MOST:,} terms.")
    return list(found)


def _expand(node: Node) -> list[frozenset[Node]]:
    if isinstance(node, Value):
        if node.value not in (0, 1):
            raise rl.ModelError(
                f"{node} is no term. Put arithmetic within I(), like I(2*x), and write a "
                "column's name bare or in backquotes."
            )
        return []
    if not isinstance(node, Call) or node.function not in _OPERATORS:
        return [frozenset([node])]
    if node.function == "^":
        return _power(node)
    parts = list(map(_expand, node.arguments)) or [[]]  # A dot may stand for nothing.
    left, right = parts[0], parts[-1]
    match node.function:
        case "-":
            for offset in (x for term in right for x in term if is_call(x, "offset")):
                raise rl.ModelError(
                    f"{offset} cannot be subtracted. Add it with +, and put the minus within it."
                )
            return [term for term in left if term not in right]
        case ":":
            return _crossed(left, right)
        case "*":
            return _distinct([*left, *right, *_crossed(left, right)])
        case "/":
            return _distinct([*left, *_crossed([frozenset().union(*left)], right)])
        case "%in%":
            return _crossed(left, [frozenset().union(*right)])
    return _distinct(term for part in parts for term in part)


def _crossed(left: list[frozenset[Node]], right: list[frozenset[Node]]) -> list[frozenset[Node]]:
    return _distinct(a | b for a in left for b in right)


def _power(node: Call) -> list[frozenset[Node]]:
    terms, power = _expand(node.arguments[0]), node.arguments[1]
    if not isinstance(power, Value) or power.value not in range(1, 100) or len(terms) < 2:
        raise rl.ModelError(
            f"in {node}, ^ means interactions among a sum of terms, like (a + b + c)^2. "
            f"For a power, write I({node})."
        )
    return functools.reduce(_crossed, [terms] * int(power.value))
