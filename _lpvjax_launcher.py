"""The arguments of the `lpvjax` command.

This is outside the package because importing that imports JAX, and `--help` should not wait.
"""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

_EXAMPLE = """\
example:
  lpvjax identify train.csv --time time_s -u current_A -p soc -y voltage_V --nx 2 \\
      --validate test.csv -o model.json --report report.html
"""


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # the process is ours
        exit_on_interrupt()
        argv = sys.argv[1:]
    arguments = parser().parse_args(argv)
    arguments.words = ["lpvjax", *argv]
    try:
        from lpvjax.cli.commands import run

        return run(arguments)
    except KeyboardInterrupt:
        print("lpvjax: interrupted", file=sys.stderr)
        return 130


def exit_on_interrupt() -> None:
    """Make Ctrl-C end the process at once, unless it was started so as to ignore that.

    A KeyboardInterrupt will not do. Imports and finalizers swallow it or turn it into other
    errors, and on its way out it waits for the fits that are running in threads.
    """

    def leave(*_: object) -> None:
        try:
            discard = getattr(sys.modules.get("lpvjax.core.files"), "discard_drafts", None)
            if discard:
                discard()
            os.write(2, b"\n" * os.isatty(2) + b"lpvjax: interrupted\n")
        finally:
            os._exit(130)

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, leave)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could turn ambiguous with the next flag added.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee '{self.prog} --help'.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print("lpvjax", version("lpvjax"))
        parser.exit()


def parser() -> argparse.ArgumentParser:
    about = "Identify linear parameter-varying state-space models from measured data."
    top = _Parser(prog="lpvjax", description=about, epilog=_EXAMPLE)
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, purpose: str, usage: str, epilog: str | None = None
    ) -> argparse.ArgumentParser:
        about = f"{purpose[0].upper()}{purpose[1:]}."
        usage = f"lpvjax {name} {usage} [options]"
        usage = " ".join(usage.split())
        return commands.add_parser(
            name, prog=f"lpvjax {name}", help=purpose, description=about, usage=usage, epilog=epilog
        )

    usage = "FILE [FILE ...] [-u COLUMN] [-p COLUMN] -y COLUMN"
    identify = command("identify", "fit a model to one or more files", usage, _EXAMPLE)
    add = identify.add_argument
    add("files", nargs="+", metavar="FILE", help="a log: CSV, .xlsx, .mat, MDF, TDMS or other")
    add("--validate", nargs="+", action="extend", metavar="FILE", help="records to judge it on")
    add("-o", "--output", metavar="MODEL.json", help="save the model; with --each, a folder")
    add("--each", action="store_true", help="a model for each file, and one summary table")
    _judging(identify)
    _columns(identify, "Repeat a flag for several signals.", "a measured output", required=True)
    _fitting(identify)
    _learning(identify)
    _reading(identify)

    from_model = "By default, those named in the model."
    validate = command("validate", "judge a model on one or more files", "MODEL FILE [FILE ...]")
    validate.add_argument("model", metavar="MODEL", help="a saved model")
    validate.add_argument("files", nargs="+", metavar="FILE", help="a record to judge it on")
    _judging(validate)
    _columns(validate, from_model, "a measured output")
    _reading(validate)

    purpose = "learn from new files, and keep what a model knew elsewhere"
    update = command("update", purpose, "MODEL FILE [FILE ...] -o NEW.json")
    add = update.add_argument
    add("model", metavar="MODEL", help="a saved model")
    add("files", nargs="+", metavar="FILE", help="a new record")
    add("-o", "--output", required=True, metavar="NEW.json", help="save the updated model")
    add("--robust", action=argparse.BooleanOptionalAction, help="set faulty samples aside")
    _columns(update, from_model, "a measured output")
    _reading(update)

    simulate = command("simulate", "run a model on the signals in a file", "MODEL FILE")
    simulate.add_argument("model", metavar="MODEL", help="a saved model")
    simulate.add_argument("file", metavar="FILE", help="the inputs and scheduling signals")
    simulate.add_argument(
        "-o", "--output", metavar="OUT.csv", help="or .tsv or .xlsx (default: standard output)"
    )
    simulate.add_argument(
        "--band",
        action="store_true",
        help="add NAME_low and NAME_high, the 95 %% band of each output",
    )
    for_state = "a measured output, only to find the initial state (default: none, zero state)"
    _columns(simulate, from_model, for_state)
    _reading(simulate)

    export = command("export", "write a model as C, as an FMU or for MATLAB", "MODEL -o OUT")
    add = export.add_argument
    add("model", metavar="MODEL", help="a saved model")
    add("-o", "--output", required=True, metavar="OUT", help="NAME.mat, .fmu, or .c with its .h")
    add("--precision", choices=("double", "float"), help="of the C code (default: double)")
    add("--at", nargs="+", type=float, metavar="P", help="freeze the model at this value of p")

    demo = command("demo", "identify a generated example and print the fit", "")
    demo.add_argument("-o", "--output", metavar="MODEL.json", help="save the model")
    _judging(demo)

    for each in commands.choices.values():
        add = each.add_argument
        add("--json", action="store_true", help="print the result as JSON")
        add("-q", "--quiet", action="store_true", help="show no progress")
        add("--no-cache", action="store_true", help="keep no compiled code on disk")
    return top


def _judging(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--report", metavar="REPORT.html", help="write the verdict and figures as one page")
    add("--horizon", type=_count, metavar="K", help="of the k-step prediction (default: 10)")
    add("--robust", action=argparse.BooleanOptionalAction, help="set faulty samples aside")
    add("--lags", type=_count, metavar="N", help="of the residual tests (default: 20)")


def _columns(command: argparse.ArgumentParser, note: str, y: str, required: bool = False) -> None:
    add = command.add_argument_group(
        "columns", f"By name, or by number from 0. {note}"
    ).add_argument
    add("-u", action="append", metavar="COLUMN", help="an input")
    add("-p", action="append", metavar="COLUMN", help="a scheduling signal")
    add("-y", action="append", metavar="COLUMN", help=y, required=required)


def _fitting(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "model", "What is left out is chosen from the data."
    ).add_argument
    add("--nx", type=_count, metavar="N", help="the number of states")
    add("--max-nx", type=_count, metavar="N", help="the most states to try (default: 10)")
    add(
        "--basis",
        help="functions of p: auto, poly:3, knots:5 or knots:0,0.2,1 (default: p itself)",
    )
    add("--focus", choices=("prediction", "simulation", "both"), help="the error to minimise")
    add(
        "--structure",
        action="append",
        metavar="NAME=RULE",
        help="hold a matrix varying, constant or zero, as in C=constant,D=zero",
    )
    add("--offsets", action=argparse.BooleanOptionalAction, help="fit all offsets, or none")
    add("--ridge", type=float, metavar="WEIGHT", help="the penalty on the scaled parameters")
    add("--effort", choices=("quick", "normal", "thorough"), help="how wide the search is")
    add("--stable", action=argparse.BooleanOptionalAction, help="demand a certificate, or nothing")
    add("--pull", type=float, help="a further ridge on the dependence on p; inf for none at all")
    add("--window", type=int, metavar="N", help="the length of the free runs that are fitted")
    add("--delay", metavar="N", help="dead time in samples: auto, 25, or 25,0 for each input")
    add("--p-lags", metavar="N", help="schedule on past p too: 2 for lags up to 2, or 0,5")
    add("--error-lags", type=int, metavar="N", help="the length of the filter on the errors")
    add("--x0", choices=("rest", "free"), help="whether each record begins in a steady state")
    add("--drift", action=argparse.BooleanOptionalAction, help="let the outputs' zeros move")
    add("--start", help="max, lti, lpv, or a saved model to start from")


def _learning(command: argparse.ArgumentParser) -> None:
    about = (
        "For a nonlinear plant. Of the flags above it takes --nx, --focus, --effort, --start, "
        "--robust, --drift and --delay."
    )
    add = command.add_argument_group("self-scheduled model", about).add_argument
    add(
        "--self-scheduled",
        action="store_true",
        default=None,
        help="learn p from the model's own state",
    )
    add("--functions", type=_count, metavar="N", help="how many signals to learn (default: 2)")
    add("--width", type=_count, metavar="N", help="the most hidden units (default: 8)")
    add("--output-lags", type=_count, metavar="N", help="learn p from N past outputs instead")
    add("--seed", type=int, metavar="N", help="for the network's first weights (default: 0)")


def _reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading", "The layout of a file is detected.").add_argument
    add("--time", metavar="COLUMN", help="time stamps, which give the sample time")
    add("--dt", help="the sample time in seconds, or its name in the file")
    add("--time-unit", metavar="UNIT", help="of the stamps or of --dt: ns, us, ms, s, min, h or d")
    add(
        "--resample",
        nargs="?",
        const=True,
        type=float,
        metavar="STEP",
        help="move the signals to an even time grid, with anti-aliasing",
    )
    add("--sheet", help="the sheet of a workbook")
    add("--header", type=int, metavar="ROW", help="the row of the names, from 1; 0 for none")
    add("--delimiter", metavar="CHARACTER", help="what separates the cells")
    add("--decimal", metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", help="of a text file, such as cp1252")
    add("--date-format", metavar="FORMAT", help="of the stamps, such as '%%d.%%m.%%Y %%H:%%M'")
    add("--by-tag", nargs=2, metavar=("TAGS", "VALUES"), help="those columns of a long table")
    add("--unwrap", action="append", metavar="NAME", help="an angle that wraps; once for each")
    add("--max-bytes", type=_count, metavar="N", help="the size limit of a file, unpacked")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number, at least 1, not {text!r}")
    return int(text)
