"""The units of a table's columns."""

import re
from dataclasses import dataclass
from fractions import Fraction

from jaxdm.core.errors import unknown_name


@dataclass(frozen=True)
class Units:
    """The units of one quantity: each with its pattern in a header and its size."""

    default: str
    known: dict[str, tuple[str, Fraction]]

    def mentioned(self, text: str) -> list[str]:
        """The units that the text names, except in a quantity such as "300 eV"."""
        text = re.sub(r"(?<=[a-z]{2})(?=[kMG]eV)", " ", text)
        text = re.sub(r"\\(?:mathrm|text|rm)|[${}]", "", text)
        return [
            name
            for name, (pattern, _) in self.known.items()
            if any(
                not match["amount"]
                for match in re.finditer(
                    rf"(?P<amount>(?<![^\W_])\d+\s?)?(?<![^\W\d_])(?:{pattern})(?![^\W\d_])",
                    text,
                    re.IGNORECASE,
                )
            )
        ]

    def named(self, unit: str) -> str:
        """The usual spelling of a unit that was given as an option."""
        for name, (pattern, _) in self.known.items():
            if re.fullmatch(pattern, str(unit).strip(), re.IGNORECASE):
                return name
        raise unknown_name("unit", unit, self.known)

    def size(self, unit: str) -> Fraction:
        return self.known[unit][1]


_RECOIL_KIND = r"(?:_?(?:nr|ee|r))?"
ENERGY_UNITS = Units(
    "keV",
    {
        "meV": (f"(?-i:meV){_RECOIL_KIND}", Fraction(1, 10**6)),
        "eV": (f"(?-i:eV|EV|(?<![^_(\\[/])ev(?!\\.)){_RECOIL_KIND}", Fraction(1, 1000)),
        "keV": (f"keV{_RECOIL_KIND}", Fraction(1)),
        "MeV": (f"(?-i:(?!meV))MeV{_RECOIL_KIND}", Fraction(1000)),
        "GeV": (f"GeV{_RECOIL_KIND}(?!/c)", Fraction(10**6)),
    },
)
SPEED_UNITS = Units(
    "km/s",
    {
        f"{length}/s": (rf"{length}(?:\s?/\s?s(?:ec)?|[ _]?s(?:\^?-1|⁻¹)|_(?:per_)?s)", size)
        for length, size in (
            ("km", Fraction(1)),
            ("m", Fraction(1, 1000)),
            ("cm", Fraction(1, 10**5)),
        )
    },
)
EFFICIENCY_UNITS = Units(
    "fraction",
    {
        "fraction": ("fraction", Fraction(1)),
        "percent": (r"%|per\s?cent(?:age)?|pct", Fraction(1, 100)),
    },
)


_ELECTRON_EQUIVALENT = re.compile(
    r"eV[\W_]*e[er](?![a-z])|(?<![a-z])(?:e|q|energy)[\W_]*(?:ee|vis|ion)(?![a-z])"
    r"|electron.?eq|(?:electron(?:ic)?(?:.recoil)?|visible|ioni[sz]ation).energy",
    re.IGNORECASE,
)


def is_electron_equivalent(text: str) -> bool:
    text = re.sub(r"\\(?:mathrm|text|rm)|[${}]", "", text)
    return _ELECTRON_EQUIVALENT.search(text) is not None


def is_unit(text: str) -> bool:
    """Whether the text is a unit and nothing else, perhaps in brackets."""
    tables = (ENERGY_UNITS, SPEED_UNITS, EFFICIENCY_UNITS)
    patterns = "|".join(pattern for units in tables for pattern, _ in units.known.values())
    return bool(re.fullmatch(rf"[(\[]?(?:{patterns})[)\]]?", text, re.IGNORECASE))
