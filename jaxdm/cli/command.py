"""What every subcommand shares: start-up, errors without tracebacks, and common options."""

import warnings
from contextlib import nullcontext
from typing import Any

import click

from jaxdm.cli.cache import compilation_cache
from jaxdm.cli.encoding import tolerate_any_encoding
from jaxdm.cli.startup import brisk_tracing, lasting_imports
from jaxdm.core.errors import InputError, JaxdmWarning
from jaxdm.core.precision import enable_float64
from jaxdm.core.progress import clock, clock_hidden

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object in place of the tables."
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace existing output files.")


class BadInput(click.ClickException):
    exit_code = 2


class Command(click.Command):
    """Use as ``@click.command(cls=Command)``."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.params.append(
            click.Option(
                ["--no-cache"],
                is_flag=True,
                envvar="JAXDM_NO_CACHE",
                show_envvar=True,
                help="Neither read nor write the cache of compiled code.",
            )
        )

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        tolerate_any_encoding()
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with clock("Working"):
            return self._invoke(ctx)

    def _invoke(self, ctx: click.Context) -> Any:
        with lasting_imports():
            enable_float64()
        cache = nullcontext if ctx.params.pop("no_cache") else compilation_cache
        shown: set[str] = set()

        @clock_hidden()
        def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(f"Warning: {message}", err=True)

        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxdmWarning)
            warnings.showwarning = show_once
            try:
                with cache(), brisk_tracing():
                    return super().invoke(ctx)
            except InputError as error:
                raise BadInput(str(error)) from error
            except MemoryError as error:
                raise BadInput("There is not enough memory. Ask for less at once.") from error
            except BrokenPipeError:
                raise
            except OSError as error:
                raise BadInput(f"{error}. Check the path, its permissions and the disk.") from error
