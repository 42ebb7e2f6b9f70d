"""The best objective that is known of each case without relaplace, in standard units."""

import json
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from validation.search import exact
from validation.search.cases import case

_PEER = Path(__file__).parents[1] / "peers" / "search.R"


def objectives(seeds: Iterable[int]) -> dict[str, float | None]:
    """From the exact likelihood if it is Gaussian, or else from glmmTMB. None where that fails."""
    cases = {str(seed): case(seed) for seed in seeds}
    found = {seed: exact.least(x) for seed, x in cases.items() if x.family == "gaussian"}
    rest = {
        seed: {k: np.asarray(v).tolist() for k, v in (x._asdict() | {"z": x.standard_time}).items()}
        for seed, x in cases.items()
        if seed not in found
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "cases.json").write_text(json.dumps(rest))
        peer = subprocess.run(["Rscript", _PEER, path], stdout=subprocess.PIPE, check=True)
    found |= json.loads(peer.stdout)
    return {seed: found[seed] and round(found[seed], 5) for seed in cases}
