"""What the command line takes."""

import argparse
import ast
import re
from pathlib import Path
from typing import Any

import relaplace as rl
from relaplace.inference.posterior.sample import METHODS
from relaplace.inference.residuals.one_step import METHODS as RESIDUALS
from relaplace.laplace.beyond.rules import METHODS as INTEGRALS
from relaplace.tables import FORMATS

_EXAMPLES = """examples:
  relaplace models
  relaplace models biomass_dynamic
  relaplace fit skate
  relaplace fit skate --set version=text --out results
  relaplace fit biomass_dynamic --retro 5 --out results
  relaplace fit glmm --data counts.csv --set "formula=count ~ depth + (1|site)" \\
      --set family=nbinom2 --report report.html
  relaplace fit my_model.py --data survey.csv --format markdown
  relaplace sample biomass_dynamic --data stock.xlsx --set r_prior=-1.2,0.4 --seed 7

exit status:
  0 done; 2 a mistake in the command, the model or the data; 3 not converged; 130 interrupted"""


def _value(text: str) -> Any:
    words = {"none": None, "true": True, "false": False}
    try:
        return words[text.lower()] if text.lower() in words else ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        is_list = "," in text and not re.search(r"[~(]", text)  # and no formula
        return tuple(_value(part.strip()) for part in text.split(",")) if is_list else text


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write OPTION=VALUE, and not {text!r}")
    if re.fullmatch(r"\s*[1-9]\d{0,2}(,\d{3})+\s*", value):
        raise argparse.ArgumentTypeError(
            f"{value} may be one number or several: write {value.replace(',', '')} or [{value}]"
        )
    return name.strip().replace("-", "_"), _value(value.strip())


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"a seed is a whole number from 0, and not {text!r}")
    return int(text)


def _peels(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"the peels are a whole number from 1, and not {text!r}")
    return int(text)


def _add_shared(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="MODEL", help="a bundled model, or a Python file with build(table)")
    add("--data", metavar="FILE", type=Path, help="a text table, a workbook, or a file of R's")
    add(
        "--out",
        metavar="FOLDER",
        type=Path,
        help="write the tables, the fit, its residuals and plots",
    )
    add("--report", metavar="FILE.html", type=Path, help="write one page that holds all of them")
    add(
        "--residuals",
        choices=("auto", *RESIDUALS, "none"),
        help="the method of the residuals that --out and --report write (default: auto)",
    )
    add("--retro", type=_peels, metavar="N", help="refit without each of the last N years in turn")
    add(
        "--set",
        action="append",
        default=[],
        type=_setting,
        metavar="OPTION=VALUE",
        help="an option of the model; `relaplace models MODEL` lists them",
    )
    add("--integrate", choices=INTEGRALS, help="how the random effects are integrated out")
    add("--points", type=int, metavar="N", help="the nodes a dimension, or the draws, of that")
    add("--seed", type=_seed, default=0, help="of all that is random (default: 0)")
    add("--format", choices=FORMATS, default="text", help="of the tables that are printed")
    add("--traceback", action="store_true", help="show Python's traceback after a mistake")
    add = command.add_argument_group("for a data file that leaves them in doubt").add_argument
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark: . or ,")
    add("--missing", nargs="*", metavar="CODE", help="codes for a missing value, such as -99")
    add("--text", nargs="+", default=(), metavar="COLUMN", help="columns that hold labels")
    add("--sheet", help="the sheet of a workbook")
    add("--table", metavar="NAME", help="the name or number of one table, in a file with several")
    add("--skip", nargs="*", type=int, metavar="ROW", help="rows to leave out, such as totals")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 1/2/2020 is in February")
    add("--encoding", help="a code page, such as cp1250")


def parser() -> argparse.ArgumentParser:
    style: Any = {"epilog": _EXAMPLES, "formatter_class": argparse.RawDescriptionHelpFormatter}
    description = "Fit state-space and mixed models by the Laplace approximation."
    main = argparse.ArgumentParser("relaplace", description=description, **style)
    main.add_argument("--version", action="version", version=f"relaplace {rl.__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_shared(commands.add_parser("fit", help="fit a model, and print its estimates", **style))
    sample = commands.add_parser("sample", help="fit a model, and sample its posterior", **style)
    _add_shared(sample)
    add = sample.add_argument_group("sampling").add_argument
    add(
        "--method",
        choices=METHODS,
        help="laplace (the default) integrates the states out, joint samples them, "
        "and gaussian draws from a normal approximation",
    )
    add("--draws", type=int, help="kept from each chain (default: 1000)")
    add("--chains", type=int, help="(default: 4)")
    add("--warmup", type=int, help="(default: 500)")
    add("--target-accept", type=float, help="raise it against divergences (default: 0.9)")
    models = commands.add_parser("models", help="list the bundled models, or one model's options")
    models.add_argument("model", nargs="?", metavar="MODEL")
    models.set_defaults(traceback=False)
    return main
