"""What the package's own functions need of a result, beyond its public members."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from relaplace.definition import pickling
from relaplace.definition.comparability import Subject
from relaplace.definition.compiled import Compiled
from relaplace.definition.function import outputs_at
from relaplace.definition.labels import Axes
from relaplace.definition.traits.scales import Scales
from relaplace.fit import display
from relaplace.fitting import Solution
from relaplace.fitting.accuracy import Integral
from relaplace.laplace import Joint, Marginal
from relaplace.support.errors import ModelError
from relaplace.support.problems import Problem
from relaplace.support.types import Bytes, Floats


@dataclass(eq=False)
class Details:
    kinds: dict[str, str]  # "fixed", "random" or "report", for each name
    axes: dict[str, Axes]
    names: list[str]  # of the free fixed effects
    covariance: Floats
    solution: Solution | None
    model: Compiled | pickling.Packed | None  # a pickled one is opened when it is first needed
    subject: Subject | None  # which the first release did not keep
    scales: Scales | None  # nor these
    owner: Any = None  # the Model that holds `model`
    integral: Integral | None = None  # which older pickles lack

    make_owner: ClassVar[Callable[[Compiled], Any]]  # given by the layer that defines Model

    def public_model(self) -> Any:
        if self.owner is None and self.model is not None:
            self.owner = Details.make_owner(self.opened()[0])
        return self.owner

    def opened(self) -> tuple[Compiled, Solution]:
        if self.model is None or self.solution is None:
            raise ModelError(
                "this fit holds results only, without its model, as one read from a file does.\n"
                "Build the model again and call model.fit(start=fit), which takes little time."
            )
        if isinstance(self.model, Compiled):
            return self.model, self.solution
        try:
            model = pickling.unpack(self.model)
        except Exception as error:
            raise ModelError(
                f"the model of this pickled fit cannot be opened here: {error!r}\n"
                "Build the model again and call model.fit(start=fit)."
            ) from error
        if not pickling.is_current(self.model):
            _require_same_model(model, self.solution)
        self.model = model
        return model, self.solution

    def marginal(self) -> Marginal:
        """A fresh workspace for the Laplace approximation, evaluated at the estimates."""
        model, solution = self.opened()
        marginal, value = _at_estimates(model.joint.using(None), solution)
        if not np.isfinite(value):
            headline = "this fit failed, so nothing can be worked out from it."
            raise ModelError("\n".join([headline, *solution.problems]))
        return marginal

    def known_subject(self) -> Subject | None:
        """A pickle of the first release has it in its model, if that can still be opened."""
        with contextlib.suppress(ModelError):
            return self.subject or self.opened()[0].subject
        return None

    def known_scales(self) -> Scales:
        """The same for the scales."""
        if self.scales is None:
            self.scales = {}
            with contextlib.suppress(ModelError):
                self.scales = self.opened()[0].scales
        return self.scales

    def scale_of(self, name: str) -> Bytes:
        """That of each element."""
        natural = np.zeros(tuple(map(len, self.axes[name])), np.uint8)
        return self.known_scales().get(name, natural)


class Result(ABC):
    """What a fit, a prediction and a posterior share."""

    _details: Details
    _problems: tuple[Problem, ...]

    @property
    def problems(self) -> list[Problem]:
        """Plain sentences on what is wrong, with a `kind` and `names`. A healthy one has none."""
        return list(self._problems)

    @property
    def labels(self) -> dict[str, tuple[list[Any], ...]]:
        """Name → the labels along each of its axes, which are indices where none were given."""
        return {name: tuple(map(list, axes)) for name, axes in self._details.axes.items()}

    @abstractmethod
    def _headline(self) -> str: ...

    @abstractmethod
    def _sections(self) -> list[display.Section]: ...

    def __repr__(self) -> str:
        return display.as_text(self._headline(), self._problems, self._sections())

    def _repr_html_(self) -> str:
        return display.as_html(self._headline(), self._problems, self._sections())


def details_of(result: Result) -> Details:
    return result._details  # noqa: SLF001


def headline_of(result: Result) -> str:
    return result._headline()  # noqa: SLF001


def sections_of(result: Result) -> list[display.Section]:
    return result._sections()  # noqa: SLF001


def _at_estimates(joint: Joint, solution: Solution) -> tuple[Marginal, float]:
    theta, u, _ = np.split(solution.values, np.cumsum([joint.program.n_fixed, len(joint.start)]))
    marginal = Marginal(joint)
    marginal.anchor = u
    return marginal, marginal.value(theta)


def _require_same_model(model: Compiled, solution: Solution) -> None:
    """A pickle may only name its function, which may have been edited since."""
    if not solution.at_minimum:
        return
    flat, reported = np.split(solution.values, [model.parameters.size])
    nll, reports = _at_estimates(model.joint, solution)[1], outputs_at(model.reports, flat)
    if not abs(nll - solution.nll) < 0.01:
        found = f"The objective at the estimates was {solution.nll:.10g}, and is now {nll:.10g}"
    elif reports.shape != reported.shape or not np.allclose(reports, reported, equal_nan=True):
        found = "It no longer reports the same values"
    else:
        return
    raise ModelError(
        f"this fit was pickled by another release, so its model was recorded again. {found}, so "
        "the model's data or function, or a density that it uses, has changed.\n"
        "Build the model again and call model.fit(start=fit)."
    )
