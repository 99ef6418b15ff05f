"""The `xcg` command."""

import argparse
import os
import sys
from collections.abc import Sequence

import xcg
from xcg_benchmarks.commands import bench, compare, doctor, listing, profile, reproduce, solve
from xcg_benchmarks.errors import INTERRUPTED, WRONG_USE, UsageError

COMMANDS = {
    "solve": solve,
    "list": listing,
    "doctor": doctor,
    "bench": bench,
    "profile": profile,
    "reproduce": reproduce,
    "compare": compare,
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("xcg", description=xcg.__doc__)
    parser.add_argument("--version", action="version", version=xcg.__version__)
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        summary = module.__doc__
        module.add_arguments(
            subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        )
    options = parser.parse_args(arguments)
    try:
        return int(COMMANDS[options.command].run(options))
    except BrokenPipeError:  # as in `xcg list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (UsageError, OSError) as error:
        print(f"xcg: {error}", file=sys.stderr)
        return WRONG_USE
    except KeyboardInterrupt:
        print("xcg: interrupted", file=sys.stderr)
        return INTERRUPTED
