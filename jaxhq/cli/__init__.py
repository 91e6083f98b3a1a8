"""The command line: arguments in, files out. It imports nothing heavy until a command runs."""

import gc
import os
import sys
import warnings
from typing import Any

import click

from jaxhq import __version__
from jaxhq.advice import on_the_command_line
from jaxhq.cli.check import check
from jaxhq.cli.commands import COMMANDS, coverage
from jaxhq.cli.demo import demo
from jaxhq.errors import InputError


def _say(kind: str, message: object) -> None:
    click.echo(f"{kind}: {message}", err=True)


class _Commands(click.Group):
    """Shows warnings and errors as plain lines, with no traceback."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """With each one's whole first sentence, which click would cut short."""
        with formatter.section("Commands"):
            listed = self.commands.items()
            formatter.write_dl([(name, own.get_short_help_str(200)) for name, own in listed])

    def main(self, *args: Any, **options: Any) -> Any:
        # On Windows click would expand the ~ and the * of a formula, as if it were a path.
        options["windows_expand_args"] = False
        return super().main(*args, **options)

    def invoke(self, ctx: click.Context) -> object:
        with warnings.catch_warnings(), on_the_command_line():
            warnings.showwarning = lambda text, *_, **__: _say("Warning", text)
            try:
                return super().invoke(ctx)
            except InputError as error:
                _say("Error", error)
                ctx.exit(2)
            except MemoryError:
                click.echo("Error: Out of memory. Lower --memory, --draws or the data.", err=True)
                ctx.exit(2)
            except KeyboardInterrupt:
                click.echo("\nInterrupted.", err=True)
                sys.stdout.flush()
                os._exit(130)  # an ordinary exit would wait for any compilation to end


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxhq")
def main() -> None:
    """How does an effect vary across the units of a panel?

    Start with `jaxhq demo`.
    """
    # A command makes few cycles, and looking for them often would slow its imports by a tenth.
    gc.set_threshold(100_000)


for command in (demo, check, *COMMANDS, coverage):
    main.add_command(command)
