"""An exposure written with its units."""

import re

from jaxdm.core.errors import InputError
from jaxdm.core.validation import Scalar, positive

_KILOGRAMS = {
    **dict.fromkeys(("mg", "milligram"), 1e-6),
    **dict.fromkeys(("g", "gram"), 1e-3),
    **dict.fromkeys(("kg", "kilogram"), 1.0),
    **dict.fromkeys(("t", "ton", "tonne"), 1e3),
}
_DAYS = {
    **dict.fromkeys(("s", "second"), 1 / 86400),
    **dict.fromkeys(("min", "minute"), 1 / 1440),
    **dict.fromkeys(("h", "hr", "hour"), 1 / 24),
    **dict.fromkeys(("d", "day"), 1.0),
    **dict.fromkeys(("y", "yr", "year"), 365.25),
}
_TIMES = r"[\s·⋅×x*._-]*"
# The s of "tonnes" is a plural, never seconds.
_MASS = rf"(?P<mass>(?-i:(?!Mg)){'|'.join(_KILOGRAMS)})(?!s$)s?"
_EXPOSURE = re.compile(
    r"(?P<amount>[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*"
    rf"(?:{_MASS}{_TIMES}(?P<time>{'|'.join(_DAYS)})s?)?",
    re.IGNORECASE | re.ASCII,
)


def parse_exposure(exposure: str | Scalar) -> float:
    """kg·day from a number, or from text such as "0.046 g day" or "1.3 tonne year".

    A ton is 1000 kg, and a year 365.25 days.
    """
    if isinstance(exposure, str):
        match = _EXPOSURE.fullmatch(" ".join(exposure.split()))
        if not match:
            raise InputError(
                f"Cannot read the exposure {exposure!r}. Write a number with a decimal point and "
                "no commas, a mass (mg, g, kg, tonne) and a time (s, min, hour, day, year), as in "
                '"1.3 tonne year". A number alone is in kg·day.'
            )
        mass, time = (match["mass"] or "kg").lower(), (match["time"] or "day").lower()
        exposure = float(match["amount"]) * _KILOGRAMS[mass] * _DAYS[time]
    return positive("The exposure (kg·day)", exposure)
