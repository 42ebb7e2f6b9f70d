"""A bundled model or a user's file, and its options."""

import functools
import importlib
import inspect
import runpy
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import relaplace as rl
from relaplace.definition.parameters import suggestion


def bundled() -> tuple[str, ...]:
    return tuple(importlib.import_module("relaplace_models").NAMES)


def _options(function: Callable[..., Any] | None, first: int) -> dict[str, inspect.Parameter]:
    """The arguments of a function that follow its first few."""
    parameters = list(inspect.signature(function).parameters.values())[first:] if function else []
    return {each.name: each for each in parameters if each.name != "seed"}


def _built(build: Callable[[Any], Any], changes: dict[str, Any], table: Any) -> Any:
    model = build(table)
    return model.replace(**changes) if changes and isinstance(model, rl.Model) else model


class Source:
    def __init__(self, name: str, **integral: Any) -> None:
        """`integral` holds arguments of `Model` that are to replace the model's own."""
        self.name, path = name, Path(name)
        self._changes = {key: value for key, value in integral.items() if value is not None}
        if name in bundled():
            self._scope = vars(importlib.import_module(f"relaplace_models.{name}"))
        elif path.is_file() and path.suffix == ".py":
            sys.path.insert(0, str(path.resolve().parent))  # for its own imports, as in a script
            self._scope = runpy.run_path(name, run_name="relaplace_user_model")
        else:
            hint = "" if path.suffix == ".py" else f" {suggestion(name, bundled())}"
            raise rl.ModelError(f"{name} is neither a bundled model nor a Python file.{hint}")
        if not callable(self._scope.get("build")):
            raise rl.ModelError(f"{name} must define build(table), which returns an rl.Model.")
        self._of_build = _options(self._scope["build"], 1)
        self._of_advice = _options(self._scope.get("advice"), 2)
        self._of_advice |= _options(self._scope.get("FURTHER_OPTIONS"), 2)

    @property
    def title(self) -> str:
        return inspect.cleandoc(self._scope.get("__doc__") or "").partition("\n")[0]

    def describe(self) -> str:
        functions = (self._scope.get(name) for name in ("build", "advice", "FURTHER_OPTIONS"))
        defaults = [
            f"  {name}" + ("" if each.default is each.empty else f"={each.default!r}")
            for name, each in self._named_options().items()
        ]
        notes = [inspect.getdoc(function) or "" for function in functions if function]
        options = "\n".join(["Options for --set, with their defaults:", *defaults])
        return "\n\n".join(filter(None, [self.title, *notes, options if defaults else ""]))

    def _named_options(self) -> dict[str, inspect.Parameter]:
        both = self._of_build | self._of_advice
        return {name: each for name, each in both.items() if each.kind is not each.VAR_KEYWORD}

    def _takes_any(self) -> bool:
        return any(each.kind is each.VAR_KEYWORD for each in self._of_build.values())

    def check(self, options: dict[str, Any]) -> None:
        known = self._named_options()
        for name in () if self._takes_any() else sorted(options.keys() - known.keys()):
            hint = suggestion(name, known, options)
            raise rl.ModelError(f"{self.name} has no option {name!r}. {hint}")
        for name in options.keys() & known.keys():
            if isinstance(known[name].default, bool) and options[name] not in (True, False):
                raise rl.ModelError(f"{name} must be true or false, and not {options[name]!r}.")

    def completed(self, options: dict[str, Any], has_data: bool) -> dict[str, Any]:
        """With those of the model's example, if that is all there is to go on."""
        kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
        needed = [x for x, y in self._of_build.items() if y.default is y.empty and y.kind in kinds]
        if not has_data and not options.keys() & needed:
            options = (self._scope.get("FOR_EXAMPLE") or {}) | options
        for name in (x for x in needed if x not in options):
            raise rl.ModelError(
                f'{self.name} needs --set "{name}=...". `relaplace models {self.name}` says more.'
            )
        return options

    def example(self, seed: int) -> tuple[Any, bool]:
        """The model's own table, if it has one, and whether that is simulated."""
        if (example := self._scope.get("example")) is None:
            return None, False
        simulated = bool(self._scope.get("SIMULATED"))
        return example(seed) if simulated else example(), simulated

    def get(self, name: str) -> Any:
        """What the model's module defines under this name, if anything."""
        return self._scope.get(name)

    def builder(self, options: dict[str, Any]) -> Callable[[Any], Any]:
        own = {k: x for k, x in options.items() if k in self._of_build or self._takes_any()}
        return functools.partial(
            _built, functools.partial(self._scope["build"], **own), self._changes
        )

    def build(self, table: Any, options: dict[str, Any]) -> rl.Model:
        try:
            model = self.builder(options)(table)
        except (TypeError, AttributeError) as error:
            if table is not None or "NoneType" not in str(error):
                raise
            raise rl.ModelError(f"{self.name} needs a table. Give one with --data FILE.") from error
        if not isinstance(model, rl.Model):
            found = "nothing" if model is None else f"a {type(model).__name__}"
            raise rl.ModelError(f"build must return an rl.Model, but it returns {found}.")
        return model

    def advice(
        self, result: Any, table: Any, seed: int, options: dict[str, Any]
    ) -> Iterable[tuple[str, Any]]:
        if "advice" not in self._scope:
            return ()
        own = {name: value for name, value in options.items() if name in self._of_advice}
        return self._scope["advice"](result, table, seed, **own)
