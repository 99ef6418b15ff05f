"""The `xcg` command."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence

import xcg
from xcg_benchmarks.commands import bench, compare, doctor, listing, profile, reproduce, solve
from xcg_benchmarks.errors import FAILED, INTERRUPTED, WRONG_USE, UsageError, note
from xcg_benchmarks.running import user_code
from xcg_benchmarks.running.workloads import workload_for

COMMANDS = {
    "solve": solve,
    "list": listing,
    "doctor": doctor,
    "bench": bench,
    "profile": profile,
    "reproduce": reproduce,
    "compare": compare,
}
NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf)")  # argparse takes -1e-3 and -inf for flags


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # the terminal may not have every letter
            stream.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser("xcg", description=xcg.__doc__)
    parser.add_argument("--version", action="version", version=xcg.__version__)
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        summary = module.__doc__
        subparser = subparsers.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        subparser._negative_number_matcher = NEGATIVE_NUMBER
        module.add_arguments(subparser)
    options = parser.parse_args(arguments)
    options.words = ["xcg", *(sys.argv[1:] if arguments is None else arguments)]
    try:
        return int(COMMANDS[options.command].run(options))
    except BrokenPipeError:  # as in `xcg list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (UsageError, OSError) as error:
        note(str(error))
        return WRONG_USE
    except MemoryError as error:
        note(f"this machine has too little memory ({error}); try a smaller --n")
        return FAILED
    except KeyboardInterrupt:
        note("interrupted")
        return INTERRUPTED
    finally:
        workload_for.cache_clear()
        user_code.forget()
