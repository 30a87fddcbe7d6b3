"""The `itrim` command. Nothing heavy is imported until a command runs, so that help is quick."""

import atexit
import gc
from collections.abc import Sequence

YOUNG_OBJECTS = 50_000


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    # Libraries make a million objects that live to the end. Searching them for cycles, again and again while
    # they load and once more at the exit, takes a fifth of a small job's time.
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)
    try:
        from .commands import app
        from .running import command_streams

        with command_streams(arguments):
            app(args=arguments, prog_name="itrim")
    except KeyboardInterrupt:  # before any command has started
        raise SystemExit(130) from None
