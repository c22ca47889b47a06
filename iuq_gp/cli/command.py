"""The `iuq` command: its arguments, its subcommands, its error messages and its exit status.

Importing torch takes seconds, so whatever needs it is imported only when a study is run.
"""

import argparse
import io
import os
import sys
import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from .. import __version__
from ..errors import InputError, SimulatorError, within
from .destinations import check_destinations, write_text

_FAILED = 1
_BAD_INPUT = 2
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `iuq` command on `argv`, by default the arguments of this process.

    Returns 0 for a result, 1 for a fault while simulating, 2 for bad input and 130 for Ctrl-C.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name or a Greek letter that the terminal lacks must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    try:
        _dispatch(arguments)
        sys.stdout.flush()
    except InputError as error:
        return _stop(str(error), _BAD_INPUT, error)
    except SimulatorError as error:
        return _stop(str(error), _FAILED, error)
    except KeyboardInterrupt as error:
        return _stop("Interrupted.", _INTERRUPTED, error)
    except BrokenPipeError:
        # The program that reads our output has ended, as `head` does. Unless the output is
        # redirected, Python would report the same error again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{frame.filename}, line {frame.lineno}"
        return _stop(f"Unexpected {type(error).__name__}: {error}\nAt {place}.", _FAILED, error)
    return 0


def _parser() -> argparse.ArgumentParser:
    # Abbreviated flags would stop working as soon as a flag is added.
    parser = argparse.ArgumentParser(
        prog="iuq",
        description="Confidence intervals for simulations that count the error in their inputs.",
        epilog="To start a study of your own: iuq demo --write my-study",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"iuq {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    about = "run a study file and print its summary"
    run = commands.add_parser("run", help=about, description=about, allow_abbrev=False)
    run.add_argument("study", type=Path, help="a TOML file naming the data, simulator and method")
    for flag, what in {
        "--json": "the figures as JSON, for scripts",
        "--report": "one HTML page with the summary and plots",
        "--save": "the whole result, for iuq_gp.load",
    }.items():
        run.add_argument(flag, type=Path, metavar="PATH", help=f"write {what}")
    run.add_argument(
        "--budget", type=_budget, metavar="N", help="the most replications, in place of the study's"
    )
    run.add_argument(
        "--resume",
        type=Path,
        metavar="PATH",
        help="build on the replications of a result from --save; the budget is the new total",
    )

    about = "take an example from a call log to a decision and a report"
    demo = commands.add_parser("demo", help=about, description=about, allow_abbrev=False)
    either = demo.add_mutually_exclusive_group()
    either.add_argument("--report", type=Path, metavar="PATH", help="where to write the report")
    either.add_argument(
        "--write",
        type=Path,
        metavar="FOLDER",
        help="write a study file and its data there as a template, and run nothing",
    )
    return parser


def _budget(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is no number of replications, such as 2000")
    return int(text)


def _dispatch(arguments: argparse.Namespace) -> None:
    if arguments.command == "run":
        flags = ("json", "report", "save", "resume", "budget")
        _run(arguments.study, **{flag: getattr(arguments, flag) for flag in flags})
    elif arguments.write is not None:
        from .demo import write_demo

        study = write_demo(arguments.write)
        print(f"Wrote the study and its data. Run it with: iuq run {study}")
    else:
        from .demo import run_demo

        run_demo(arguments.report)


def _stop(message: str, status: int, error: BaseException) -> int:
    """Print `message` and the error's notes to standard error, and return the exit `status`."""
    print(f"iuq: {message}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
    return status


def _run(
    path: Path,
    *,
    json: Path | None,
    report: Path | None,
    save: Path | None,
    resume: Path | None,
    budget: int | None,
) -> None:
    """`iuq run`: run the study at `path`, print its summary and write the files asked for.

    The keyword arguments are the command's flags.
    """
    from .json_output import as_json
    from .study import read_study, resuming

    study = read_study(path, budget)
    check_destinations({"--save": save, "--json": json, "--report": report}, study.files)
    if resume is not None:
        # --save may replace it, since the new result holds all of its replications.
        check_destinations({"--json": json, "--report": report}, [resume])
        with within("--resume"):
            study = replace(study, method=resuming(study.method, resume))
    result = study.run()
    writers: list[tuple[Path | None, Callable[[Path], object]]] = [
        (save, result.save),
        (json, lambda to: write_text(to, as_json(result))),
        (report, lambda to: result.report(to, study.title, units=study.units, names=study.names)),
    ]
    # The replications are spent, so one output that fails must not cost the others.
    failures = []
    try:
        for destination, write in writers:
            try:
                if destination is not None:
                    write(destination.resolve() if destination.is_file() else destination)
            except InputError as error:
                failures.append(str(error))
    finally:
        print(result)
    if failures:
        raise InputError("\n".join(failures))
