"""What ``jaxdm analyze`` prints."""

import textwrap
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxdm.cli.output import estimate_cells, number, print_json, print_table, print_text
from jaxdm.core.estimate import Estimate, Status
from jaxdm.estimators.eta_band import EtaBands
from jaxdm.estimators.report import LEADING, Report, status_notes
from jaxdm.estimators.sensitivity import Sensitivity
from jaxdm.estimators.speed_distribution import SpeedDistribution

if TYPE_CHECKING:
    from jaxdm.estimators.error_check import ErrorCheck

_ESTIMATE = ["value", "lower", "upper", "status"]
_SPEED_FIELDS = (
    *("edges", "speeds", "f1", "f1_error", "f1_covariance", "eta", "eta_error", "eta_covariance"),
    *("slopes", "shifted_points", "rates"),
)


class Speeds(NamedTuple):
    """f₁ and η in bins where the closed forms apply; and the bands of η, or why there are none."""

    in_bins: dict[str, SpeedDistribution]
    bands: EtaBands | None
    no_bands: str | None


class Extras(NamedTuple):
    """The parts that are computed on request."""

    error_check: "ErrorCheck | None"
    speeds: Speeds | None
    sensitivity: Sensitivity | None


def print_report_json(report: Report, extras: Extras) -> None:
    content = report.to_dict()
    if check := extras.error_check:
        rows = [row._asdict() for row in check.rows]
        content["error_check"] = {"resamples": check.resamples, "rows": rows, "notes": check.notes}
    if extras.speeds:
        bands = extras.speeds.bands
        content["eta"] = bands and {
            "mass": bands.mass,
            **bands.joint._asdict(),
            "datasets": {name: band._asdict() for name, band in bands.datasets.items()},
        }
    for name, result in extras.speeds.in_bins.items() if extras.speeds else ():
        fields = {field: getattr(result, field) for field in _SPEED_FIELDS}
        content["datasets"][name]["speed_distribution"] = {**fields, "status": _labels(result)}
    if extras.sensitivity:
        content["sensitivity"] = [
            {
                "shape": shape,
                "fraction": share,
                "mass": None if mass is None else mass.to_dict(),
                "datasets": {
                    name: {"fp2": fp2 and fp2.to_dict(), "cross_section": cross_section.to_dict()}
                    for name, (fp2, cross_section) in zip(report.datasets, couplings, strict=True)
                },
            }
            for shape, share, mass, couplings in _points(extras.sensitivity)
        ]
    print_json(content)


def print_report(report: Report, extras: Extras) -> None:
    _print_data(report)
    level = f"with {100 * report.settings.confidence:.4g}% intervals"
    if report.masses:
        rows = ([name, *_cells(report, name, mass)] for name, mass in report.masses.items())
        print_table(f"WIMP mass [GeV], {level}", ["method", *_ESTIMATE], rows)
    _print_couplings(report, level)
    print_text(_agreement(report) + "\n")
    _print_notes(report.notes)
    if extras.error_check:
        _print_error_check(extras.error_check)
    if extras.speeds:
        _print_bands(extras.speeds)
    if extras.speeds and extras.speeds.in_bins:
        _print_speeds(extras.speeds.in_bins, report.mass)
    if extras.sensitivity:
        _print_sensitivity(extras.sensitivity, list(report.datasets))


def _cells(report: Report, method: str, estimate: Estimate) -> list[str]:
    *numbers, status = estimate_cells(estimate)
    disputed = report.agreement and report.agreement.status == Status.DATA_DISAGREE
    doubtful = estimate.ok and (method in report.doubts or disputed)
    return [*numbers, status + (", but see the notes" if doubtful else "")]


def _print_couplings(report: Report, level: str) -> None:
    joint, names = report.joint, report.datasets if report.has_own_couplings else ()
    fp2 = joint.coupling if joint.couplings else None
    results = [
        ("all", LEADING, fp2, joint.cross_section, (joint.slowest_speed, joint.fastest_speed))
    ]
    results += [
        (n, report.settings.method, *report.couplings[n], report.speed_range(n)) for n in names
    ]
    is_known = report.settings.mass is not None
    at = f" at {report.mass:g} GeV" if is_known else ""
    print_table(
        f"Cross section per nucleon [cm²]{at}, {joint.interaction}, {level}",
        ["data", "method", "km/s", *_ESTIMATE],
        (
            [
                name,
                "closed form" if is_known and by != LEADING else by,
                _span(*speeds),
                *_cells(report, by, own),
            ]
            for name, by, _, own, speeds in results
        ),
    )
    if fp2:
        rows = ([name, *_cells(report, by, own)] for name, by, own, *_ in results if own)
        print_table("The same as the coupling |f_p|² [GeV⁻⁴]", ["data", *_ESTIMATE], rows)


def _agreement(report: Report) -> str:
    if not (found := report.agreement):
        return "Agreement: one data set has nothing to be compared with."
    test = f"χ² = {number(found.chi_square)} for {found.degrees_of_freedom} degrees of freedom"
    text = (
        f"Agreement of the data sets: p = {number(found.p_value, 2)} ({test}), {found.status_name}."
    )
    return textwrap.fill(f"{text} {found.message}", 80)


def _print_bands(speeds: Speeds) -> None:
    if not speeds.bands:
        _print_notes([f"No band of eta: {speeds.no_bands}"])
        return
    print_table(
        f"Cross section times eta [cm² s/km] from all data, at {number(speeds.bands.mass)} GeV",
        ["km/s", "value", "error"],
        ([*map(number, row)] for row in np.transpose(speeds.bands.joint)[::8]),
    )
    if not speeds.in_bins:
        _print_notes(["f1 in bins is left out: it goes with each data set's own coupling."])


def _print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print_text(textwrap.fill(note, 80, initial_indent="- ", subsequent_indent="  "))
    print_text("")


def _span(low: float, high: float) -> str:
    return "-" if np.isnan(low) else f"{number(low)} to {number(high)}"


def _print_data(report: Report) -> None:
    rows = []
    for name, dataset in report.datasets.items():
        detector = dataset.detector
        sizes = (
            "free" if own.free else number(own.events) for own in detector.backgrounds.values()
        )
        background = " + ".join(sizes) or "-"
        counts = round(float(dataset.count)), int(dataset.outside), background
        spans = _span(*map(float, detector.window)), _span(*report.speed_range(name))
        rows.append([name, detector.target, number(detector.exposure, 4), *counts, *spans])
    headers = ["name", "target", "kg·day", "events", "outside", "background", "keV", "km/s"]
    print_table("Data, with the recoil energies and the WIMP speeds that they cover", headers, rows)


def _print_error_check(check: "ErrorCheck") -> None:
    print_table(
        "1σ errors by autodiff, by the paper's closed forms, and by the bootstrap",
        ["quantity", "value", "autodiff", "closed form", "same covariance", "bootstrap", "failed"],
        ([row.quantity, *map(number, row[1:-1]), row.failed] for row in check.rows),
    )
    same = "Same covariance: the closed form, given autodiff's covariance of r(Q_min) and I_n."
    _print_notes([same, *check.notes])


def _labels(result: SpeedDistribution) -> list[str]:
    return [Status(int(code)).label for code in result.status]


def _print_speeds(results: dict[str, SpeedDistribution], mass: float) -> None:
    rows = []
    for name, own in results.items():
        columns = zip(own.speeds, own.f1, own.f1_error, own.eta, own.eta_error, strict=True)
        for k, (speed, *values) in enumerate(columns):
            cells = (number(1e3 * value) for value in values)
            rows.append(
                [name, _span(*own.edges[k : k + 2]), number(speed), *cells, _labels(own)[k]]
            )
    print_table(
        f"Speed distribution [10⁻³ s/km] at a mass of {number(mass)} GeV, with 1σ errors",
        ["name", "keV", "km/s", "f1", "error", "eta", "error", "status"],
        rows,
    )
    scope = (
        "f1 and eta are normalised to the WIMPs that each window sees. The mass counts as exact."
    )
    _print_notes([scope, *status_notes(own.status for own in results.values())])


def _points(scan: Sensitivity) -> Iterator[tuple[str, float, Estimate | None, list[Any]]]:
    for at in np.ndindex(len(scan.shapes), len(scan.fractions)):
        couplings = [
            (scan.couplings[k][at] if scan.couplings else None, cross_section[at])
            for k, cross_section in enumerate(scan.cross_sections)
        ]
        mass = None if scan.mass is None else scan.mass[at]
        yield scan.shapes[at[0]], scan.fractions[at[1]], mass, couplings


def _print_sensitivity(scan: Sensitivity, names: list[str]) -> None:
    def cell(estimate: Estimate) -> str:
        value, lower, upper, status = estimate_cells(estimate)
        return f"{value} [{lower}, {upper}]" + ("" if estimate.ok else f" {status}")

    rows = []
    for shape, share, mass, couplings in _points(scan):
        estimates = ([] if mass is None else [mass]) + [
            fp2 or own for fp2, own in couplings[: len(scan.distinct)]
        ]
        rows.append([shape, f"{100 * share:g}%", *map(cell, estimates)])
    masses = [] if scan.mass is None else [scan.mass]
    quantity, names = "|f_p|²" if scan.couplings else "σ [cm²]", ["all"] if scan.is_joint else names
    headers = [
        "shape",
        "share",
        *["mass [GeV]"] * len(masses),
        *(f"{quantity}, {n}" for n in names),
    ]
    print_table("If a further share of the events were background", headers, rows)
    _print_notes(status_notes(estimate.status for estimate in [*masses, *scan.cross_sections]))
