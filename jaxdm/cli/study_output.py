"""The options and the tables that the commands built on the study runner share."""

import math
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from jaxdm.cli.output import number
from jaxdm.core.progress import clock_hidden

if TYPE_CHECKING:
    import xarray as xr

MAX_ROWS = 200
SYMBOLS = {"fp": "|f_p|", "cross_section": "σ", "visible_cross_section": "visible σ"}
VISIBLE_NOTE = (
    "The visible σ is judged by the true cross section times the share of WIMPs that are fast "
    "enough for the method to see."
)
_INTERRUPTED = 130


def runner_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """``workers``, ``chunk_size`` and ``client``, named as ``run_study`` takes them."""
    options = [
        click.option("--workers", type=int, help="Threads to use.  [default: all cores]"),
        click.option("--chunk-size", type=int, help="The most toys in one piece of work."),
        click.option("--scheduler", "client", metavar="ADDRESS", help="Run on this Dask cluster."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@contextmanager
def resumable() -> Iterator[None]:
    """End at once on Ctrl-C, and say how to go on."""
    signals = []

    def interrupt(number: int, _frame: Any) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    listens = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if listens:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except KeyboardInterrupt:
        with clock_hidden():
            click.echo("Stopped. The finished points are kept: the same command resumes.", err=True)
        if signals:
            # An ordinary exit would wait for the threads that are still compiling or computing.
            os._exit(_INTERRUPTED)
        raise click.exceptions.Exit(_INTERRUPTED) from None
    finally:
        if listens:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def records(result: "xr.Dataset") -> Iterator[dict[str, Any]]:
    """One flat record for each point, method and coupling target, with failures by status."""
    import numpy as np

    template = result["cross_section_median"]
    scalars = {
        str(name): variable.broadcast_like(template).transpose(*template.dims).values
        for name, variable in result.data_vars.items()
        if set(variable.dims) <= set(template.dims)
    }
    labels = {str(dim): result[dim].values.tolist() for dim in template.dims}
    coupling = "fp" if "fp_status_count" in result else "cross_section"
    counts, statuses = result[f"{coupling}_status_count"].values, result["status"].values.tolist()
    for place in np.ndindex(template.shape):
        record = {dim: labels[dim][index] for dim, index in zip(labels, place, strict=True)}
        record |= {name: values[place].item() for name, values in scalars.items()}
        by_status = zip(statuses, counts[place].tolist(), strict=True)
        yield {**record, "status_count": {name: count for name, count in by_status if count}}


def heading(result: "xr.Dataset") -> str:
    from jaxdm.studies.results import interaction_of

    toys, confidence = result.attrs["toys"], result.attrs["confidence"]
    return f"{toys:,} toys a point, {confidence:.1%} intervals, {interaction_of(result)}"


def varied_dimensions(array: "xr.DataArray") -> list[str]:
    """Those that need a column: the true mass, and all that have more than one value."""
    return [str(dim) for dim, size in array.sizes.items() if size > 1 or dim == "mass"]


def cell(value: Any) -> str:
    return number(value) if isinstance(value, float) else str(value)


def percent(share: float, *, signed: bool = False) -> str:
    if not math.isfinite(share):
        return number(share)
    return f"{share:+.1%}" if signed else f"{share:.1%}"


def failures(record: dict[str, Any]) -> str:
    counts = record["status_count"]
    return ", ".join(f"{count} {name}" for name, count in counts.items() if name != "ok") or "none"
