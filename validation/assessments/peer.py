"""One-step residuals from TMB, for the production and age-structured models."""

from pathlib import Path
from typing import Any

import numpy as np

from relaplace.model import compiled_of
from validation.benchmark.__main__ import run


def in_order(data: dict[str, Any], times: dict[str, Any], values: dict[str, Any]) -> Any:
    """Arrays by observed name as one vector, in order of time, without the missing."""
    when = np.concatenate([np.broadcast_to(times[x], data[x].shape) for x in times], axis=None)
    order = np.argsort(when, kind="stable")
    present = ~np.isnan(np.concatenate([data[x] for x in times], axis=None))
    return np.concatenate([values[x] for x in times], axis=None)[order[present[order]]]


def ask(module: Any, folder: Path) -> dict[str, Any]:
    """TMB's objective, its residuals in order of time, and the seconds that they took."""
    data = module.simulate()
    times, parameters = module.times(data), compiled_of(module.build(data)).parameters
    places = {x: np.indices(data[x].reshape(len(data[x]), -1).shape) for x in times}
    columns = {
        "y": data,
        "series": {x: np.full(data[x].shape, k) for k, x in enumerate(times)},
        "year": {x: places[x][0] for x in times},
        "age": {x: places[x][1] for x in times},
    }
    given = {key: in_order(data, times, values).tolist() for key, values in columns.items()}
    given |= {key: value for key, value in data.items() if key not in times}
    problem = {
        "data": given | {"name": module.__name__.rpartition(".")[2]},
        "start": {name: start.tolist() for name, start in parameters.starts.items()},
        "random": parameters.random,
    }
    folder.mkdir(parents=True, exist_ok=True)
    return run(["Rscript", Path(__file__).with_suffix(".R"), folder], problem)
