"""The `evojax-suite` command. Each subcommand is a module here with a click `command`."""

import os
from importlib import import_module

import click

from evojax_suite.core import validation
from evojax_suite.version import __version__

_COMMANDS = ("run", "ask", "tell", "status", "list", "compare", "report", "reproduce", "design", "device")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in _COMMANDS:
            raise click.UsageError(validation.unknown("command", cmd_name, _COMMANDS))
        return import_module(f"{__package__}.{cmd_name}").command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def cli() -> None:
    """Black-box optimisation on JAX. Set EVOJAX_SUITE_DEBUG=1 to see tracebacks."""


def main(arguments: list[str] | None = None) -> int:
    """Run a command. A mistake gives one line on standard error and a non-zero exit."""
    try:
        return cli.main(arguments, prog_name="evojax-suite", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 2
    except click.ClickException as error:
        return _fail(error.format_message(), error.exit_code)
    except click.Abort:
        return _fail("interrupted", 130)
    except Exception as error:
        if os.environ.get("EVOJAX_SUITE_DEBUG"):
            raise
        from evojax_suite.cli.errors import describe

        return _fail(describe(error), 1)


def _fail(message: str, code: int) -> int:
    click.echo(f"error: {' '.join(message.split())}", err=True)
    return code
