"""The tables and the JSON of ``jaxdm compare``."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import xarray as xr

from jaxdm.cli import study_output as shown
from jaxdm.cli.output import number, print_table, print_text
from jaxdm.studies.fit_method import Likelihood
from jaxdm.studies.methods import Method
from jaxdm.studies.results import VISIBLE, checked_quantity, interaction_of

_TITLES = {"mass": "Mass [GeV]", "cross_section": "Cross section [cm²]", "fp2": "|f_p|² [GeV⁻⁴]"}
_PARTS = ("value", "lower", "upper", "width", "status")
_LEGEND = (
    "Bias is that of the median, and width the median interval's, both over the truth. A failed "
    "toy counts as a miss. ± are Monte Carlo errors.",
    "Times are for one core, without compilation. The estimators' are upper bounds: they are "
    "fastest on thousands of toys at once, and a fit beside them makes the chunks small.",
)


def _held(result: xr.Dataset) -> dict[str, str]:
    return {name: title for name, title in _TITLES.items() if f"{name}_value" in result}


def data_json(result: xr.Dataset) -> dict[str, Any]:
    def entry(row: xr.Dataset) -> dict[str, Any]:
        estimates = {
            name: {part: row[f"{name}_{part}"].item() for part in _PARTS} for name in _held(result)
        }
        return {**estimates, "seconds": row["seconds"].item(), "note": row["note"].item()}

    def counts(row: xr.Dataset) -> dict[str, int]:
        return {key: row[key].item() for key in ("events", "outside")}

    methods, names = (result[dim].values.tolist() for dim in ("estimator", "dataset"))
    return {
        "methods": {method: entry(result.sel(estimator=method)) for method in methods},
        "datasets": {name: counts(result.sel(dataset=name)) for name in names},
        "interaction": interaction_of(result),
        "confidence": result.attrs["confidence"],
        "notes": json.loads(result.attrs["notes"]),
    }


def print_data(result: xr.Dataset) -> None:
    content = data_json(result)
    methods = content["methods"]
    counts = ([name, *own.values()] for name, own in content["datasets"].items())
    print_table(
        f"Data, analysed as {content['interaction']}", ["name", "events", "outside"], counts
    )
    for quantity, title in _held(result).items():
        rows = (
            [method, *(number(own[x]) for x in _PARTS[:3]), _whole(own["width"]), own["status"]]
            for method, entry in methods.items()
            for own in [entry[quantity]]
        )
        print_table(f"{title}, {content['confidence']:.1%} intervals", ["method", *_PARTS], rows)
    times = ([method, number(own["seconds"], 2), own["note"]] for method, own in methods.items())
    print_table("Methods; times include compilation", ["method", "seconds", "note"], times)
    for note in content["notes"]:
        print_text(note)


def _whole(share: float) -> str:
    return f"{share:.0%}" if math.isfinite(share) else number(share)


def study_json(result: xr.Dataset, methods: Sequence[Method]) -> dict[str, Any]:
    settings = {key: result.attrs[key] for key in ("toys", "seed", "confidence")}
    settings["interaction"] = interaction_of(result)
    return {**settings, "points": list(_records(result)), "notes": _study_notes(methods)}


def _records(result: xr.Dataset) -> Iterator[dict[str, Any]]:
    """The study's records, whose ``status_count`` is the coupling's, with the mass's too."""
    counts = result["mass_status_count"].broadcast_like(result["cross_section_status_count"])
    of_mass = shown.records(result.assign(fp_status_count=counts))
    for record, other in zip(shown.records(result), of_mass, strict=True):
        yield {**record, "mass_status_count": other["status_count"]}


def print_study(result: xr.Dataset, methods: Sequence[Method]) -> None:
    level, coupling = shown.heading(result), checked_quantity(result)
    for quantity, title, part in (
        ("mass", "Mass", result.isel(coupling_target=[0])),
        (coupling, shown.SYMBOLS[coupling], result),
    ):
        varied = shown.varied_dimensions(part["cross_section_median"])
        dims = [*(dim for dim in varied if dim != "estimator"), "estimator"]
        rows = [
            [*(shown.cell(record[dim]) for dim in dims), *_cells(record, quantity)]
            for record in itertools.islice(_records(part), shown.MAX_ROWS)
        ]
        total = part["cross_section_median"].size
        cut = f"; the first {len(rows)} of {total:,} rows" if len(rows) < total else ""
        headers = [*dims[:-1], "method", "bias", "width", "coverage", "ms a toy", "not ok"]
        print_table(f"{title}: {level}{cut}", headers, rows)
    for note in (*_LEGEND, *[shown.VISIBLE_NOTE] * (coupling == VISIBLE), *_study_notes(methods)):
        print_text(note)


def _cells(record: dict[str, Any], quantity: str) -> list[str]:
    def with_error(statistic: str, signed: bool) -> str:
        value, error = (record[f"{quantity}_{statistic}{part}"] for part in ("", "_error"))
        text = shown.percent(value, signed=signed)
        return f"{text} ± {100 * error:.1f}" if math.isfinite(error) else text

    counts = record["mass_status_count" if quantity == "mass" else "status_count"]
    return [
        with_error("deviation", signed=True),
        _whole(record[f"{quantity}_width"]),
        with_error("coverage", signed=False),
        number(1e3 * record["seconds_per_toy"], 2),
        shown.failures({"status_count": counts}),
    ]


def _study_notes(methods: Sequence[Method]) -> list[str]:
    fits = [method for method in methods if isinstance(method, Likelihood)]
    models = [fit.loaded_model for fit in fits]
    notes = list(dict.fromkeys(f"{model.name}: {model.note}" for model in models if model.note))
    if told := [fit.label for fit in fits if fit.halo is None]:
        notes.append(
            f"These fits are given the toys' true halo: {', '.join(told)}. To assume another, "
            'write it as { method = "fixed-halo", halo = "standard" } among the methods.'
        )
    return notes
