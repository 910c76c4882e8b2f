"""The entry point: the commands, and how errors and warnings reach the user."""

import io
import sys
import warnings
from functools import partial
from typing import Any

import click

import jaxdtr
from jaxdtr._cli.commands.bias_analysis import bias_analysis
from jaxdtr._cli.commands.check_gpu import check_gpu
from jaxdtr._cli.commands.demo import demo
from jaxdtr._cli.commands.fit import fit
from jaxdtr._cli.commands.plan import plan
from jaxdtr._cli.commands.recommend import recommend
from jaxdtr._cli.commands.reproduce import reproduce
from jaxdtr._cli.commands.sensitivity import sensitivity
from jaxdtr._cli.commands.simulate import simulate
from jaxdtr._cli.commands.verify_next import verify_next

COMMANDS = [
    demo,
    fit,
    recommend,
    sensitivity,
    bias_analysis,
    plan,
    verify_next,
    simulate,
    reproduce,
    check_gpu,
]


def _show_warning(shown: set[str], message: Any, *_: Any, **__: Any) -> None:
    """Each warning once, though several steps of a command may raise it."""
    if str(message) not in shown:
        shown.add(str(message))
        click.echo(f"Warning: {message}", err=True)


def _survive_any_text() -> None:
    """Write UTF-8 to a pipe, as to a file. The code page of Windows lacks most letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of use

    def invoke(self, ctx: click.Context) -> Any:
        _survive_any_text()
        with warnings.catch_warnings():
            warnings.simplefilter("always", jaxdtr.AnalysisWarning)
            warnings.showwarning = partial(_show_warning, set())
            try:
                return super().invoke(ctx)
            except jaxdtr.Error as error:
                raise click.ClickException(str(error)) from error
            except click.UsageError as error:
                if "extra argument" not in error.message:
                    raise
                hint = "Put quotation marks around a value that has spaces."
                raise click.UsageError(f"{error.message}. {hint}", error.ctx) from error


@click.group(
    cls=_Commands,
    commands=COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(jaxdtr.__version__, prog_name="jaxdtr")
def main() -> None:
    """Find the best sequence of treatments when the binary outcome is recorded with error."""
