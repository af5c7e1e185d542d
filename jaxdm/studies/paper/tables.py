"""The comparison with the paper as tables of text."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxdm.studies.paper.numbers import Headline, headlines, other_numbers
from jaxdm.studies.paper.reproduction import Reproduction
from jaxdm.studies.paper.trends import trends


class Table(NamedTuple):
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        rows = [self.headers, ["---"] * len(self.headers), *self.rows]
        lines = ("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows)
        return "\n".join([f"## {self.title}", "", *lines, ""])


def comparison_tables(run: Reproduction) -> list[Table]:
    """The headline table, and unless the run was quick the other numbers and the trends."""
    headline = Table(
        "Deviation of |f_p| at 100 GeV with its errors, in percent of the true value",
        ["target", "events", "background", "mass", "paper", "jaxdm", "MC error", "coverage"],
        [_headline_row(row) for row in headlines(run)],
    )
    if not run.spectra:
        return [headline]
    checked = [
        [str(trend.figure), trend.claim, _verdict(trend.exceptions)] for trend in trends(run)
    ]
    return [
        headline,
        Table("Other numbers", ["quantity", "paper", "jaxdm"], other_numbers(run)),
        Table("Trends", ["figure", "the paper's claim", "in jaxdm"], checked),
    ]


def _headline_row(row: Headline) -> list[str]:
    return [
        row.target,
        str(row.setup.events),
        f"{row.background_fraction:.0%}",
        "known to 5%" if row.setup.mass_source == "known" else "reconstructed",
        "{:+g} (+{:g} -{:g})".format(*row.paper),
        "{:+.1f} (+{:.1f} -{:.1f})".format(*row.jaxdm),
        f"{row.monte_carlo_error:.1f}",
        f"{row.coverage:.0%}",
    ]


def _verdict(exceptions: Sequence[float]) -> str:
    masses = ", ".join(f"{mass:g}" for mass in exceptions)
    return f"not at {masses} GeV" if exceptions else "holds"
