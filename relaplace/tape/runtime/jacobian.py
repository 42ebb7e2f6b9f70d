"""A replay's Jacobian as one matrix."""

from typing import Any

from scipy import sparse

from relaplace.tape.runtime.replay import Replay


def jacobian_of(replay: Replay, outputs: Any = slice(None)) -> sparse.csr_array:
    """That of the chosen outputs, in the random inputs."""
    width = replay.program.n_random
    chunks = [
        sparse.csr_array((entries, columns, start), (len(start) - 1, width))
        for start, columns, entries in replay.jacobian(outputs)
    ]
    return sparse.vstack([sparse.csr_array((0, width)), *chunks], format="csr")
