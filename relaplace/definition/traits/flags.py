"""The conditions of `rl.flag`, recorded with the model so that they hold to its data."""

from typing import NamedTuple

import numpy as np

from relaplace.definition.function import Recorded, outputs_at
from relaplace.support.problems import Problem, listed
from relaplace.support.types import Floats
from relaplace.tape.compiler.program import Program, compile_program
from relaplace.tape.tracing.traced import Traced, ids_of


class Flags(NamedTuple):
    conditions: Program  # end to end
    messages: list[tuple[str, np.ndarray]]  # with a label for each element of its condition

    def raised(self, flat: Floats) -> list[Problem]:
        ends = np.cumsum([len(labels) for _, labels in self.messages])
        holds = np.split(outputs_at(self.conditions, flat) != 0, ends[:-1])
        sentences = (
            message.replace("{}", listed(map(str, labels[where])))
            for (message, labels), where in zip(self.messages, holds, strict=True)
            if where.any()
        )
        return [Problem(sentence, "flag") for sentence in dict.fromkeys(sentences)]


def record_flags(recorded: Recorded) -> Flags | None:
    trace, roots, messages = recorded.trace, [], []
    for condition, message, labels in recorded.statements.flags:
        is_traced = isinstance(condition, Traced)
        ids = np.ravel(condition.ids if is_traced else ids_of(trace, np.asarray(condition, bool)))
        roots.append(ids)
        messages.append((message, np.arange(len(ids)) if labels is None else np.array(labels)))
    if not roots:
        return None
    return Flags(compile_program(trace, np.concatenate(roots, dtype=np.int32)), messages)
