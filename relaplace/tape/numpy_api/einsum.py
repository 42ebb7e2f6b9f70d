"""`np.einsum`, as a sequence of contractions of two arrays."""

import collections
import math
import string
from typing import Any

import numpy as np

from relaplace.tape.numpy_api.products import contract
from relaplace.tape.tracing import refusals
from relaplace.tape.tracing.traced import FUNCTIONS, lift


def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Any:
    """Contracts in pairs, in the order that NumPy finds cheapest, whatever `optimize` says."""
    if not isinstance(subscripts, str):
        raise refusals.unsupported("einsum without a string of subscripts")
    arrays = [lift(each) for each in operands]
    blanks = [np.broadcast_to(0.0, each.shape) for each in arrays]
    path = np.einsum_path(subscripts, *blanks, optimize=("greedy", 2**62))[0][1:]
    names, output = _spell_out(subscripts, [each.ndim for each in arrays])
    terms = [_without_repeats(*pair) for pair in zip(names, arrays, strict=True)]
    for step in path:
        chosen = [terms.pop(k) for k in sorted(step, reverse=True)]
        while len(chosen) > 1:
            needed = output + "".join(name for name, _ in terms + chosen[2:])
            chosen[:2] = [_contract_pair(chosen[0], chosen[1], needed)]
        terms += chosen
    name, result = terms[0]
    summed = "".join(letter for letter in name if letter not in output)
    result = _aligned(name, result, output + summed)
    return np.sum(result, axis=tuple(range(len(output), result.ndim))) if summed else result[()]


def _spell_out(subscripts: str, ranks: list[int]) -> tuple[list[str], str]:
    """Each operand's letters and the output's, with letters of their own in place of `...`."""
    given, arrow, output = subscripts.replace(" ", "").partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    parts = given.split(",")
    extra = [rank - len(part.replace("...", "")) for part, rank in zip(parts, ranks, strict=True)]
    if not arrow:
        counts = collections.Counter(filter(str.isalpha, given))
        output = "..." + "".join(sorted(letter for letter in counts if counts[letter] == 1))
    dots = spare[: max(extra)]
    names = [
        part.replace("...", dots[len(dots) - n :]) for part, n in zip(parts, extra, strict=True)
    ]
    return names, output.replace("...", dots)


def _without_repeats(name: str, array: Any) -> tuple[str, Any]:
    for letter in name:
        while name.count(letter) > 1:
            first, last = name.index(letter), name.rindex(letter)
            array = np.diagonal(array, 0, first, last)
            name = name[:first] + name[first + 1 : last] + name[last + 1 :] + letter
    return name, array


def _aligned(name: str, array: Any, order: str) -> Any:
    moved = array.transpose([name.index(letter) for letter in order if letter in name])
    return moved[tuple(slice(None) if letter in name else None for letter in order)]


def _contract_pair(a: tuple[str, Any], b: tuple[str, Any], needed: str) -> tuple[str, Any]:
    letters = dict.fromkeys(a[0] + b[0])
    kept = "".join(letter for letter in letters if letter in needed)
    order = kept + "".join(letter for letter in letters if letter not in needed)
    left, right = _aligned(*a, order), _aligned(*b, order)
    summed = np.broadcast_shapes(left.shape[len(kept) :], right.shape[len(kept) :])
    wide = [np.broadcast_to(x, x.shape[: len(kept)] + summed) for x in (left, right)]
    return kept, contract(*(x.reshape(*x.shape[: len(kept)], math.prod(summed)) for x in wide))


FUNCTIONS[np.einsum] = _einsum
