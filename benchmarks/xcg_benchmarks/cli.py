"""The `xcg` command."""

import argparse
import contextlib
import errno
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TextIO

import xcg
from xcg_backends import native
from xcg_benchmarks.commands import bench, compare, demo, doctor, listing, profile, reproduce, solve
from xcg_benchmarks.errors import FAILED, INTERRUPTED, WRONG_USE, UsageError, note
from xcg_benchmarks.running import user_code
from xcg_benchmarks.running.workloads import workload_for

COMMANDS = {
    "solve": solve,
    "demo": demo,
    "list": listing,
    "doctor": doctor,
    "bench": bench,
    "profile": profile,
    "reproduce": reproduce,
    "compare": compare,
}
NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf)")  # argparse takes -1e-3 and -inf for flags
SOLVING = ("solve", "demo", "bench", "reproduce", "compare")


class Output:
    """Standard output. On Windows a closed pipe raises only "invalid argument"."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> Any:
        return self._translated(self._stream.write, text)

    def flush(self) -> None:
        self._translated(self._stream.flush)

    def _translated(self, action: Callable[..., Any], *arguments: str) -> Any:
        try:
            return action(*arguments)
        except OSError as error:
            if error.errno == errno.EINVAL:
                raise BrokenPipeError from error
            raise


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
    words = list(sys.argv[1:] if arguments is None else arguments)
    options = parser.parse_args([_with_home(word) for word in words])
    options.words = ["xcg", *words]
    if options.command in SOLVING and native.is_missed():
        note(native.NO_CORE)
    try:
        with contextlib.redirect_stdout(Output(sys.stdout)), warnings.catch_warnings():
            warnings.filterwarnings("ignore", re.escape(native.NO_CORE))
            code = int(COMMANDS[options.command].run(options))
            sys.stdout.flush()
        return code
    except BrokenPipeError:  # as in `xcg list | head`
        with contextlib.suppress(OSError, AttributeError):  # or the last flush would fail aloud
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except PermissionError as error:
        note(f"{error}; if another program has the file open, close it")
        return WRONG_USE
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


def _with_home(word: str) -> str:
    """Expands `~`, which the shells of Windows leave to the program."""
    return os.path.expanduser(word) if word.startswith(("~/", "~\\")) else word
