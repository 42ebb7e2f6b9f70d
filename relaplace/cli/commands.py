"""Run a command. Tables go to standard output, and everything else to standard error."""

import argparse
import contextlib
import errno
import io
import os
import sys
import textwrap
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import relaplace as rl
from relaplace.cli import checks, folder
from relaplace.cli.arguments import parser
from relaplace.cli.sources import Source, bundled
from relaplace.cli.staging import staged
from relaplace.fit.details import details_of, headline_of
from relaplace.inference.posterior.result import draws_by_row
from relaplace.tape.tracing.sites import site_of

DONE, MISTAKE, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130
_PRINTED_ROWS = 25  # a model's own table that is longer than this is shortened in print


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings(action="ignore", category=rl.ConvergenceWarning):
            warnings.showwarning = lambda message, *_, **__: _say(str(message))
            text, status = _models(arguments) if arguments.command == "models" else _run(arguments)
    except KeyboardInterrupt as error:
        _say(" ".join(["interrupted.", *getattr(error, "__notes__", ())]))
        return INTERRUPTED
    except Exception as error:
        if arguments.traceback:
            traceback.print_exc()
        _say("\n".join([_explained(error), *getattr(error, "__notes__", ())]))
        return MISTAKE
    try:
        print(text, flush=True)
    except BrokenPipeError:  # as under `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status


def _say(message: str) -> None:
    print(f"relaplace: {message}", file=sys.stderr, flush=True)


def _explained(error: Exception) -> str:
    if isinstance(error, rl.ModelError | rl.DataError):
        return str(error)
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename2 or error.filename}: {error.strerror}."
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return f"the results cannot be written: {error.strerror}."
    place = None if isinstance(error, SyntaxError) else site_of(error)
    return f"{type(error).__name__}: {error}" + (f"\n  {place}" if place else "")


def _models(arguments: argparse.Namespace) -> tuple[str, int]:
    if arguments.model:
        return Source(arguments.model).describe(), DONE
    return "\n".join(f"{name:17}{Source(name).title}" for name in bundled()), DONE


def _table(arguments: argparse.Namespace, source: Source) -> tuple[Any, list[str]]:
    """The data, and what must be said about them."""
    if arguments.data:
        names = "decimal", "missing", "text", "sheet", "encoding", "table", "skip", "dayfirst"
        return rl.read_table(arguments.data, **{x: getattr(arguments, x) for x in names}), []
    table, simulated = source.example(arguments.seed)
    note = f"These data are simulated, with seed {arguments.seed}. Give your own with --data FILE."
    return table, [note] if simulated else []


def _run(arguments: argparse.Namespace) -> tuple[str, int]:
    options, staging = dict(arguments.set), arguments.out and staged(arguments.out, _say)
    with staging or contextlib.nullcontext() as draft, contextlib.redirect_stdout(sys.stderr):
        source = Source(arguments.model, integrate=arguments.integrate, points=arguments.points)
        source.check(options)
        table, notes = _table(arguments, source)
        if arguments.retro:
            checks.years_of(table, arguments.retro)
        if arguments.residuals not in (None, "none") and not arguments.out:
            raise rl.ModelError("--residuals needs --out FOLDER, where they are written.")
        result: rl.Fit | rl.Posterior
        result = fit = source.build(table, options).fit()
        if arguments.command == "sample":
            names = "method", "draws", "chains", "warmup", "target_accept"
            chosen = {x: value for x in names if (value := getattr(arguments, x)) is not None}
            result = rl.sample(fit, seed=arguments.seed, **chosen)
            notes += [f"At the mode, where sampling began: {each}" for each in fit.problems]
        further = []
        try:
            further = list(source.advice(result, table, arguments.seed, options))
        except rl.ModelError as error:
            if not fit.problems or fit.problems[0] not in str(error):
                raise
            notes.append(f"There is no advice, since {str(error).splitlines()[0]}")
        if arguments.retro:
            with _collected(notes):
                further += checks.retrospective(fit, source, table, options, arguments.retro)
        text = _as_text(result, notes, further)
        if draft:
            _write(draft, fit, result, text, [*further, *_residuals(arguments, source, table, fit)])
    if arguments.out:
        _say(f"the results are in {arguments.out}")
    if arguments.format != "text":
        for line in [*notes, headline_of(result), *result.problems]:
            _say(line)
        tables = {name: table for name, table in further if not callable(table)}
        if arguments.format == "csv" and tables:
            _say(f"CSV holds one table. --out also writes these: {', '.join(tables)}.")
        summary = _summary(result, None, arguments.format == "csv")
        if result is fit and arguments.format != "csv" and details_of(fit).known_scales():
            _say("the intervals of bounded quantities are symmetric on a log or logit scale.")
        shown = [summary, *(() if arguments.format == "csv" else tables.values())]
        text = "\n\n".join(rl.format_table(x, arguments.format).rstrip("\n") for x in shown)
    elif not result.converged:
        _say("the result did not converge; its problems are listed above its table.")
    return text, DONE if result.converged else NOT_CONVERGED


@contextlib.contextmanager
def _collected(notes: list[str]) -> Iterator[None]:
    """Warnings become notes."""
    with warnings.catch_warnings(
        record=True, action="always", category=rl.ConvergenceWarning
    ) as said:
        yield
    notes += dict.fromkeys(str(each.message) for each in said or ())


def _residuals(arguments: argparse.Namespace, source: Source, table: Any, fit: rl.Fit) -> list[Any]:
    """A model may name options without which it has none. It is then fitted again with those."""
    if arguments.residuals == "none" or not fit.converged:
        return []
    options, needed, notes = dict(arguments.set), source.get("FOR_RESIDUALS") or {}, list[str]()
    try:
        if changed := [f"{name}={x}" for name, x in needed.items() if options.get(name) != x]:
            _say(f"the residuals are those of a fit with {', '.join(changed)}, which they need.")
            fit = source.build(table, options | needed).fit(start=fit)
        with _collected(notes):
            found = list(checks.residuals(fit, arguments.residuals or "auto", arguments.seed))
    except Exception as error:  # The fit is still worth writing.
        found, notes = [], [f"there are no residuals: {_explained(error)}"]
    for note in notes:
        _say(note)
    return found


def _summary(result: Any, which: str | None, for_programs: bool) -> Any:
    """A fit's intervals are on their own scales. Programs get those beside the symmetric ones."""
    if isinstance(result, rl.Posterior):
        return result.summary(which)
    scaled = result.summary(which, scale="auto")
    beside = {
        "scaled_lower": scaled["lower"].to_numpy(),
        "scaled_upper": scaled["upper"].to_numpy(),
    }
    return result.summary(which).assign(**beside) if for_programs else scaled


def _as_text(result: Any, notes: list[str], further: list[tuple[str, Any]]) -> str:
    parts = [*(textwrap.fill(note, 100, break_on_hyphens=False) for note in notes), repr(result)]
    for name, table in further:
        if not callable(table) and len(table) <= _PRINTED_ROWS:
            parts.append(rl.format_table(table))
        elif not callable(table):
            parts.append(f"The {name} have {len(table)} rows; --out writes them to {name}.csv.")
    return "\n\n".join(parts)


def _write(draft: Path, fit: rl.Fit, result: Any, text: str, further: list[Any]) -> None:
    (draft / "summary.txt").write_text(text + "\n", encoding="utf-8")
    fit.save(draft / "fit.json")
    tables = [(kind, _summary(result, kind, True)) for kind in ("fixed", "random", "report")]
    tables.append(("covariance", fit.covariance) if result is fit else ("draws", _draws(result)))
    for name, content in [*tables, *further, *folder.pictures(fit, result)]:
        if callable(content) or len(content):
            folder.write(draft, name, content)


def _draws(posterior: rl.Posterior) -> Any:
    """Those of the fixed effects."""
    import pandas as pd

    rows, draws = draws_by_row(posterior, "fixed")
    index = pd.MultiIndex.from_product([range(x) for x in draws.shape[1:]], names=["chain", "draw"])
    return pd.DataFrame(draws.reshape(len(rows), len(index)).T, index, rows)
