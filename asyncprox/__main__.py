"""The commands ``python -m asyncprox precompile`` and ``python -m asyncprox scaling``."""

import argparse
import json
from pathlib import Path

from asyncprox import scaling
from asyncprox.engine.blas import most_threads
from asyncprox.plotting import axes
from asyncprox.precompile import SUBJECTS, precompile


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m asyncprox")
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("precompile", help="fill the disk cache of compiled kernels")
    command.add_argument(
        "subjects", nargs="*", metavar="subject", help=f"of {', '.join(SUBJECTS)}; by default all"
    )
    command.set_defaults(run=_precompile)
    command = commands.add_parser("scaling", help="time three jobs on 1, 2, 4, ... workers")
    command.add_argument(
        "--workers", nargs="+", type=_count, metavar="N", help="the numbers to try besides 1"
    )
    command.add_argument("--json", type=_new_file, metavar="FILE", help="save the table")
    command.add_argument("--plot", type=_new_file, metavar="FILE", help="save a picture")
    command.set_defaults(run=_scaling)
    arguments = parser.parse_args()
    try:
        arguments.run(arguments, commands.choices[arguments.command])
    except (OSError, ImportError) as error:
        parser.exit(1, f"{error}\n")


def _count(text: str) -> int:
    most = most_threads()  # a solve would use no more, whatever the table said
    if not text.isdecimal() or not 1 <= int(text) <= most:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to {most}")
    return int(text)


def _new_file(text: str) -> Path:
    path = Path(text)
    if path.is_dir() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} is not a file in a folder that exists")
    return path


def _precompile(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    if unknown := [subject for subject in arguments.subjects if subject not in SUBJECTS]:
        parser.error(f"{unknown[0]!r} is not one of {', '.join(SUBJECTS)}")
    precompile(arguments.subjects or list(SUBJECTS))


def _scaling(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    if arguments.plot:  # fail now, and not after the measurements
        ax = axes()
        formats = ax.figure.canvas.get_supported_filetypes()
        if arguments.plot.suffix[1:].lower() not in formats:
            parser.error(f"--plot must end in one of {', '.join(formats)}")
    counts = sorted({1, *(arguments.workers or scaling.worker_counts())})
    records = scaling.measure(list(scaling.all_series()), counts)
    print(scaling.report(records))
    if arguments.json:
        n_jobs = {job: record["workers"] for job, record in scaling.recommended(records).items()}
        arguments.json.write_text(json.dumps({"records": records, "n_jobs": n_jobs}, indent=1))
    if arguments.plot:
        scaling.plot(records, ax).figure.savefig(arguments.plot)


if __name__ == "__main__":
    main()
