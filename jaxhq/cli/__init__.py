"""The command line: arguments in, files out. It imports nothing heavy until a command runs."""

import os
import sys
import warnings
from typing import Any

import click

from jaxhq import __version__
from jaxhq.cli.check import check
from jaxhq.cli.demo import demo
from jaxhq.cli.estimators import COMMANDS
from jaxhq.errors import InputError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: click.echo(f"Warning: {text}", err=True)
            try:
                return super().invoke(ctx)
            except InputError as error:
                click.echo(f"Error: {error}", err=True)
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


for command in (demo, check, *COMMANDS):
    main.add_command(command)
