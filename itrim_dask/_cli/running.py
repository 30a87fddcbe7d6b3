"""What surrounds every command: signals, warnings, errors and exit statuses."""

import io
import json
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from typing import Any, NoReturn, TextIO, cast

from .._credentials import Redactor
from .._text import printable_lines
from ..errors import InputError, ItrimError, ItrimWarning, RunError

FAILED, BAD_INPUT, OVER_LIMIT = 1, 2, 3
STORAGE_VARIABLE = "ITRIM_STORAGE_OPTIONS"
TRACEBACK_VARIABLE = "ITRIM_TRACEBACK"
REPEAT_SECONDS = 0.05


class _Terminated(KeyboardInterrupt):
    """SIGTERM. It unwinds as Ctrl-C does, which cancels the tasks and releases the output."""


def _signal_of(interrupt: KeyboardInterrupt) -> int:
    return signal.SIGTERM if isinstance(interrupt, _Terminated) else signal.SIGINT


class _Redacting:
    """A stream that removes credentials from all that is written, other libraries' logs included."""

    def __init__(self, stream: TextIO, redact: Redactor) -> None:
        self._stream, self._redact = stream, redact

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            raise TypeError("this is a text stream")
        self._stream.write(self._redact(text))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def command_streams(arguments: Sequence[str] | None) -> Iterator[None]:
    words = [*(sys.argv[1:] if arguments is None else arguments), os.environ.get(STORAGE_VARIABLE, "")]
    options = {}
    for index, word in enumerate(words):
        with suppress(ValueError):
            options[str(index)] = json.loads(word[word.index("{") :])
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name must not fail a finished job
    stderr = sys.stderr or io.StringIO()  # it is None after `2>&-`
    with redirect_stderr(cast(TextIO, _Redacting(stderr, Redactor(options, words)))):
        yield


def print_result(text: str) -> None:
    """Print the result of finished work. A reader that has left, as `head` does, changes no exit status."""
    try:
        print(printable_lines(text), flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
        if not isinstance(error, BrokenPipeError):
            raise RunError(
                f"The work is done and its files are written, but the result cannot be printed ({error}). "
                "Check where stdout goes."
            ) from None


def stop(status: int, message: str) -> NoReturn:
    print(printable_lines(message), file=sys.stderr)
    raise SystemExit(status)


@contextmanager
def reporting() -> Iterator[None]:
    """Show warnings and errors as plain lines on stderr, and exit with the matching status."""
    try:
        with _plain_warnings(), _sigterm_interrupts():
            yield
    except KeyboardInterrupt as interrupt:
        stop(
            128 + _signal_of(interrupt),
            "Interrupted. The same command resumes a `clean`, or a fit with --checkpoint.",
        )
    except BrokenPipeError:
        raise  # the reader of stdout has left; Typer ends quietly
    except Exception as error:
        if os.environ.get(TRACEBACK_VARIABLE):
            traceback.print_exc()
        if isinstance(error, ItrimError):
            stop(BAD_INPUT if isinstance(error, InputError) else FAILED, f"Error: {error}")
        if isinstance(error, MemoryError):
            stop(FAILED, "Error: Out of memory. Lower --memory, or store the data in smaller chunks.")
        stop(FAILED, f"Error: {type(error).__name__}: {error} (set {TRACEBACK_VARIABLE}=1 to see where)")


@contextmanager
def _plain_warnings() -> Iterator[None]:
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"Warning: {printable_lines(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ItrimWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _sigterm_interrupts() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a second one ends the process at once
        raise _Terminated

    def repeat_swallowed(unraisable: Any) -> None:
        """Python drops an interrupt that strikes in a finaliser or a callback of the garbage collector."""
        if not isinstance(unraisable.exc_value, KeyboardInterrupt):
            return hook(unraisable)
        signal.signal(signal.SIGTERM, interrupt)
        number = _signal_of(unraisable.exc_value)
        threading.Timer(REPEAT_SECONDS, os.kill, (os.getpid(), number)).start()

    before = signal.signal(signal.SIGTERM, interrupt)
    hook, sys.unraisablehook = sys.unraisablehook, repeat_swallowed
    try:
        yield
    finally:
        sys.unraisablehook = hook
        signal.signal(signal.SIGTERM, before)
