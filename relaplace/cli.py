"""The command line."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType

import relaplace as rl

MISTAKE, NOT_CONVERGED = 2, 3


def _bundled(name: str) -> ModuleType:
    return importlib.import_module(f"relaplace_models.{name}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="relaplace", description=rl.__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a model, and print its estimates")
    fit.add_argument("model", choices=importlib.import_module("relaplace_models").NAMES)
    fit.add_argument(
        "--set", action="append", default=[], metavar="OPTION=VALUE", help="an option of the model"
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    module = _bundled(arguments.model)
    options = dict(setting.partition("=")[::2] for setting in arguments.set)
    try:
        with warnings.catch_warnings(action="ignore", category=rl.ConvergenceWarning):
            fit = module.build(module.example(), **options).fit()
    except (rl.ModelError, rl.DataError) as error:
        print(f"relaplace: {error}", file=sys.stderr)
        return MISTAKE
    print(fit)
    return 0 if fit.converged else NOT_CONVERGED
