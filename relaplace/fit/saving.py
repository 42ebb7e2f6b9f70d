"""A fit's results as a file of strict JSON. docs/reference.md describes the format.

Every later version must read every earlier one, so tests/fixtures keeps a file of each.
"""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from relaplace.definition.comparability import Subject
from relaplace.definition.labels import Axes, named, row_names
from relaplace.definition.traits.scales import SCALES, Scales
from relaplace.fitting.accuracy import Integral
from relaplace.support.errors import DataError
from relaplace.support.files import replace_whole
from relaplace.support.problems import Kind, Problem
from relaplace.support.types import Floats

FORMAT, VERSION = "relaplace fit", 4
_LARGEST = 2 * 10**9  # bytes
# In version 1 a problem was only a sentence. The first of these that it holds tells its kind.
_PHRASES: dict[str, Kind] = {
    "The objective has no lower bound": "unbounded",
    "The inner optimisation, over the random effects": "inner",
    "but is not defined just beyond": "undefined",
    "so the fit could not begin": "start",
    "The outer optimiser stopped short": "stalled",
    "objective never uses": "unused",
    "where a standard error has no meaning. The others hold it": "bound",
    "It has no standard error, and the others hold it": "limit",
    "is at the edge of where the objective is defined": "edge",
    "The objective has a kink": "kink",
    "The objective levels off as": "runaway",
    "The data do not determine": "undetermined",
    "are only identified together": "aliased",
    "The random effects have more than one mode": "modes",
    "is singular but for rounding": "singular",
    "This is advice, not a failure": "dense",
    "is not finite at the estimates": "report",
    "transitions diverged, so a part": "divergent",
    "cut short at the largest tree depth": "tree_depth",
    "so the chains do not agree": "r_hat",
    "The effective sample size (ESS)": "ess",
    "The posterior may be improper": "improper",
    "Sampling was interrupted": "interrupted",
    "The profile found a better optimum": "better_optimum",
    "The 95% interval of": "open_interval",
}


class Quantity(NamedTuple):
    kind: str
    axes: Axes
    estimate: Floats
    se: Floats


class Results(NamedTuple):
    nll: float
    converged: bool
    problems: list[Problem]
    evaluations: int
    quantities: dict[str, Quantity]
    free: list[str]  # the names of the free fixed effects
    covariance: Floats
    subject: Subject | None
    scales: Scales
    integral: Integral


def _number(x: float) -> float | str:
    return x if math.isfinite(x) else json.dumps(x)


def _numbers(array: Any) -> list[float | str]:
    return [_number(x) for x in np.ravel(array).tolist()]


def _label(label: Any) -> Any:
    return _number(label) if isinstance(label, float) else label


def _document(results: Results) -> dict[str, Any]:
    quantities = [
        {
            "name": name,
            "kind": each.kind,
            "shape": list(np.shape(each.estimate)),
            "labels": [None if isinstance(x, range) else list(map(_label, x)) for x in each.axes],
            "axis_names": [getattr(x, "name", None) for x in each.axes],
            "estimate": _numbers(each.estimate),
            "se": _numbers(each.se),
        }
        for name, each in results.quantities.items()
    ]
    document = {"format": FORMAT, "version": VERSION, **results._asdict()}
    document |= {"nll": _number(results.nll), "quantities": quantities}
    document["problems"] = [
        {"sentence": str(each), "kind": each.kind, "names": each.names} for each in results.problems
    ]
    document["subject"] = results.subject and results.subject._asdict()
    document["scales"] = {
        name: [SCALES[code] for code in np.ravel(codes)] for name, codes in results.scales.items()
    }
    document["integral"] = {name: _label(x) for name, x in results.integral._asdict().items()}
    document["covariance"] = _numbers(results.covariance)
    return document | {"sha256": _digest(document)}


def _digest(document: dict[str, Any]) -> str:
    content = {key: value for key, value in document.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write(path: str | os.PathLike[str], results: Results) -> None:
    text = json.dumps(_document(results), allow_nan=False)
    try:
        replace_whole(path, text + "\n")
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None


def read(path: str | os.PathLike[str]) -> Results:
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > _LARGEST or not os.path.isfile(path):
                raise DataError(f"{path} is not a saved fit: those are files of under 2 GB.")
            content = file.read()
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is damaged, or is not a saved fit: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a fit that relaplace saved.")
    if type(version := document.get("version")) is int and version > VERSION:
        raise DataError(
            f"{path} has format version {version}, from a later relaplace; this one reads up to "
            f"version {VERSION}. Upgrade relaplace."
        )
    if document.get("sha256") != _digest(document):
        raise DataError(f"{path} is damaged or has been edited: it does not match its checksum.")
    try:
        return _results(document)
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path} is damaged: {error!r}.") from None


def _results(document: dict[str, Any]) -> Results:
    quantities, free = {}, list(map(str, document["free"]))
    for each in document["quantities"]:
        estimate, se = (np.array(each[x], float).reshape(each["shape"]) for x in ("estimate", "se"))
        names = each["axis_names"] if document["version"] > 3 else [None] * estimate.ndim
        given = zip(each["labels"], names, estimate.shape, strict=True)
        axes = tuple(range(length) if x is None else named(x, name) for x, name, length in given)
        if tuple(map(len, axes)) != estimate.shape:
            raise ValueError(f"the labels of {each['name']} do not fit its shape")
        quantities[each["name"]] = Quantity(each["kind"], axes, estimate, se)
    if document["version"] == 1:
        labels = {name: each.axes for name, each in quantities.items()}
        problems, subject = with_kinds(map(str, document["problems"]), labels), None
    else:
        problems = [Problem(x["sentence"], x["kind"], x["names"]) for x in document["problems"]]
        subject = document["subject"] and Subject(**document["subject"])
    verdict = float(document["nll"]), bool(document["converged"]), problems
    covariance = np.array(document["covariance"], float).reshape(len(free), len(free))
    scales = {
        name: np.array(list(map(SCALES.index, words)), np.uint8).reshape(quantities[name].se.shape)
        for name, words in dict(document["scales"] if document["version"] > 2 else {}).items()
    }
    integral = Integral(**document["integral"]) if document["version"] > 3 else Integral()
    integral = Integral(integral.method, integral.points, *map(float, integral[2:]))
    known = subject, scales, integral
    return Results(*verdict, int(document["evaluations"]), quantities, free, covariance, *known)


def with_kinds(sentences: Iterable[str], axes: Mapping[str, Axes]) -> list[Problem]:
    """Problems as they are now, from those that the first release saved or pickled."""
    return [x if isinstance(x, Problem) else _read_sentence(x, axes) for x in sentences]


def _read_sentence(sentence: str, axes: Mapping[str, Axes]) -> Problem:
    kind = next((kind for phrase, kind in _PHRASES.items() if phrase in sentence), None)
    if kind is None:
        return Problem(sentence, "flag")
    # A name may also be a plain word, as "a" is, so it counts only where those sentences put one.
    lead = r"(?:^|(?:along|uses|effect|of|in|at|as|determine|reported|for|with|are|,| and) )"
    after = r"(?=[.,:]| and | is | are | has | runs? | at | \()"
    rows = (x for name in axes if name in sentence for x in row_names(name, axes[name]))
    names = [x for x in rows if x in sentence and re.search(lead + re.escape(x) + after, sentence)]
    return Problem(sentence, kind, names)
