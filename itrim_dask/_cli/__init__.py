"""The `itrim` command. Nothing heavy is imported until a command runs, so that help is quick."""

from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    try:
        from .commands import app
        from .running import command_streams

        with command_streams(arguments):
            app(args=arguments, prog_name="itrim")
    except KeyboardInterrupt:  # before any command has started
        raise SystemExit(130) from None
