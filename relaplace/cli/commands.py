"""Run a command. Tables go to standard output, and everything else to standard error."""

import argparse
import contextlib
import errno
import io
import os
import platform
import shlex
import subprocess
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import relaplace as rl
from relaplace.cli import checks, folder, pictures, report
from relaplace.cli.arguments import parser
from relaplace.cli.results import Outputs, Results, summary_of, tables_in
from relaplace.cli.sources import Source, bundled
from relaplace.cli.staging import digest, staged
from relaplace.fit.details import details_of, headline_of
from relaplace.tape.tracing.sites import site_of

DONE, MISTAKE, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    argv = sys.argv[1:] if argv is None else argv
    arguments, said = parser().parse_args(argv), list[str]()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.append(str(message))
            _say(said[-1])

    try:
        with warnings.catch_warnings(action="always", category=UserWarning):
            warnings.simplefilter("ignore", rl.ConvergenceWarning)  # Results print their problems.
            warnings.showwarning = show
            is_list = arguments.command == "models"
            text, status = _models(arguments) if is_list else _run(arguments, argv, said)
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


def _run(arguments: argparse.Namespace, argv: Sequence[str], said: list[str]) -> tuple[str, int]:
    if arguments.report:
        report.require_room(arguments.report)
    is_written = arguments.out or arguments.report
    if arguments.residuals not in (None, "none") and not is_written:
        raise rl.ModelError("--residuals needs --out FOLDER or --report FILE, to write them in.")
    staging = arguments.out and staged(arguments.out, _say, _inputs(arguments))
    with staging or contextlib.nullcontext() as draft, contextlib.redirect_stdout(sys.stderr):
        source = Source(arguments.model, integrate=arguments.integrate, points=arguments.points)
        source.check(dict(arguments.set))
        options = source.completed(dict(arguments.set), bool(arguments.data))
        table, notes = _table(arguments, source)
        results = _results(arguments, source, table, options, notes)
        if is_written:
            residuals = _residuals(arguments, source, table, options, results.fit)
            plots = list(pictures.general(results))
            parts = results.own, results.peels, residuals, plots
            results.own, results.peels, results.residuals, results.plots = map(
                pictures.drawn, parts
            )
        if draft:
            folder.fill(draft, results)
    if arguments.out:
        _say(f"the results are in {arguments.out}")
    if arguments.report:
        title = source.title.rstrip(".") or source.name
        report.write(arguments.report, report.page(title, results, said, _origin(arguments, argv)))
        _say(f"the report is {arguments.report}")
    status = DONE if results.result.converged else NOT_CONVERGED
    if arguments.format != "text":
        return _formatted(results, arguments.format), status
    if status:
        _say("the result did not converge; its problems are listed above its table.")
    return results.as_text(), status


def _results(
    arguments: argparse.Namespace,
    source: Source,
    table: Any,
    options: dict[str, Any],
    notes: list[str],
) -> Results:
    if arguments.retro and source.get("RETROSPECTIVE") == ():
        raise rl.ModelError(f"{source.name} estimates no series for --retro to follow.")
    if arguments.retro:
        checks.years_of(table, arguments.retro)
    fit = source.build(table, options).fit()
    found = Results(
        fit, fit, notes, bool(source.get("ADVICE_IS_WHOLE")), source.get("TITLES") or {}
    )
    if arguments.command == "sample":
        names = "method", "draws", "chains", "warmup", "target_accept"
        chosen = {x: value for x in names if (value := getattr(arguments, x)) is not None}
        found.result = rl.sample(fit, seed=arguments.seed, **chosen)
        notes += [f"At the mode, where sampling began: {each}" for each in fit.problems]
    try:
        for each in source.advice(found.result, table, arguments.seed, options):
            found.own.append(each)
    except rl.ModelError as error:
        if not fit.problems or fit.problems[0] not in str(error):
            raise
        notes.append(f"There is no advice, since {str(error).splitlines()[0]}")
    if arguments.retro:
        with _collected(notes):
            found.peels += checks.retrospective(fit, source, table, options, arguments.retro)
    return found


def _formatted(results: Results, format: str) -> str:
    """The tables alone. The verdict goes to standard error."""
    result, own, peels = results.result, tables_in(results.own), tables_in(results.peels)
    for line in [*results.notes, headline_of(result), *result.problems]:
        _say(line)
    shown = [summary_of(result, None, format == "csv")]
    if format != "csv":
        shown = [*(x for _, x in own), *shown, *(x for _, x in peels)]
        if result is results.fit and details_of(result).known_scales():
            _say("the intervals of bounded quantities are symmetric on a log or logit scale.")
    elif names := [name for name, _ in own + peels]:
        _say(f"CSV holds one table. --out also writes these: {', '.join(names)}.")
    return "\n\n".join(rl.format_table(x, format).rstrip("\n") for x in shown)


def _origin(arguments: argparse.Namespace, argv: Sequence[str]) -> dict[str, str]:
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    found = {"Command": join(["relaplace", *argv])}
    found["Version"] = f"relaplace {rl.__version__}, on Python {platform.python_version()}"
    digests = "\n".join(f"{digest(x)}  {x}" for x in _inputs(arguments))
    return found | ({"SHA-256 of the files that it read": digests} if digests else {})


def _inputs(arguments: argparse.Namespace) -> list[Path]:
    """The data and the model, and any file that an option names."""
    named = (Path(x) for _, x in arguments.set if isinstance(x, str))
    return [x for x in (arguments.data, Path(arguments.model), *named) if x and os.path.isfile(x)]


@contextlib.contextmanager
def _collected(notes: list[str]) -> Iterator[None]:
    """Warnings become notes."""
    with warnings.catch_warnings(
        record=True, action="always", category=rl.ConvergenceWarning
    ) as said:
        yield
    notes += dict.fromkeys(str(each.message) for each in said or ())


def _residuals(
    arguments: argparse.Namespace, source: Source, table: Any, options: dict[str, Any], fit: rl.Fit
) -> Outputs:
    """A model may name options without which it has none. It is then fitted again with those."""
    needed, notes, found = source.get("FOR_RESIDUALS") or {}, list[str](), Outputs()
    if arguments.residuals == "none" or not fit.converged:
        return found
    try:
        if changed := [f"{name}={x}" for name, x in needed.items() if options.get(name) != x]:
            notes.append(f"The residuals are of a fit with {', '.join(changed)}, which they need.")
            fit = source.build(table, options | needed).fit(start=fit)
        with _collected(notes):
            found += checks.residuals(fit, arguments.residuals or "auto", arguments.seed)
    except Exception as error:  # The fit is still worth writing.
        found, notes = [], [f"there are no residuals: {_explained(error)}"]
    for note in notes:
        warnings.warn(note, stacklevel=1)
    return found
