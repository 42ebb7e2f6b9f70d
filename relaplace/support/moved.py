"""Where the names in older pickles now stand.

A pickle names a class or a function by its module. Importing a module that has since moved gives a
stand-in, which looks each name up in its new place.
"""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module that a pickled function, its data or a result may name, and its new folder.
_FOLDERS = {
    "support": "errors",
    "definition": "parameters statements",
    "dist.gaussian": "dist.determinants dist.matrices dist.separable",
    "inference.refits": "inference.jitter inference.profile",
    "inference.simulation": "inference.study",
    "tape.numpy_api": "tape.external tape.products",
    "tape.tracing": "tape.sites tape.sparse_matrix tape.traced",
}
_MODULES = {old: f"{x}.{old.split('.')[-1]}" for x in _FOLDERS for old in _FOLDERS[x].split()} | {
    "inference.consistency": "inference.simulation.score_test",
    "inference.simulation.check_laplace": "inference.simulation.score_test",
    "inference.derivatives": "inference.check_derivatives",
    "inference.walk": "inference.refits.profile_steps",
    "reading.forgiving": "reading.columns",
    "recording": "definition.function",
}
_NAMES = {"Forgiving": "CaseInsensitiveFrame", "is_steady": "is_fixed_only"}


class MovedModules:
    """A finder for `sys.meta_path`, which answers only for those modules."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader) if package == "relaplace" and rest in _MODULES else None

    def create_module(self, spec: ModuleSpec) -> None:
        """A plain one will do."""

    def exec_module(self, old: ModuleType) -> None:
        new = importlib.import_module(f"relaplace.{_MODULES[old.__name__.partition('.')[2]]}")
        vars(old)["__getattr__"] = lambda name: getattr(new, _NAMES.get(name) or name)
