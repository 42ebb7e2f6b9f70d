"""Compile into the cache the kernels that a first fit needs last, while it compiles the others."""

import numpy as np

from relaplace.laplace import fused
from relaplace.optimise.quadratic import box_step
from relaplace.sparse import Factor, analyse
from relaplace.support.kernels.references import address_of
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.runtime import sweeps, tile_sweeps
from relaplace.tape.runtime.driven import Driven, link, no_templates


def main() -> None:
    """Each is given arrays of the types that it will meet."""
    code, tables, space = no_templates()
    floats, indices = np.ones(3), np.zeros(13, np.int64)
    link(tape := Driven(code, floats, floats, indices, floats, code, tables, space))
    factor, outputs = Factor(analyse(3, *np.tril_indices(3))), Outputs(floats, code.left)
    ends, vectors = (indices, indices), np.ones((1, 1))
    own = fused.Fused(
        tape, factor.exposed(), outputs, outputs, outputs, floats, ends, vectors, floats
    )
    fused.address(own)
    address_of(
        tile_sweeps.sweep, code, tables, space, tile_sweeps.Task(0, 0, 0.0, 0, 0), floats, floats
    )
    box_step(np.eye(3), floats, -floats, floats)
    address_of(sweeps.tangent, code, floats, floats, 0, 0)


if __name__ == "__main__":
    main()
