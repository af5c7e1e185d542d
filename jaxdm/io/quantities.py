"""What a column of a table can hold, and the names by which it is known."""

import re
from dataclasses import dataclass

from jaxdm.io.units import EFFICIENCY_UNITS, ENERGY_UNITS, SPEED_UNITS, Units

_ERROR_BAR = r"err(?:or)?s?|unc|uncertainty|sigma|std|stat|sys|syst|width|binwidth|delta"
_LOWER = r"(?:e|q|x|v|bin)?(?:low|lo|lower|min|left|start)(?:edge)?|from"
_UPPER = r"(?:e|q|x|v|bin)?(?:high|hi|up|upper|max|right|end|stop)(?:edge)?|to"
_INDEX = re.compile(
    r"(?:event|evt|row|bin)?\W?_?(?:|i|n|id|idx|index|no|nr|num|number)\W?|unnamed: 0"
)


def words(name: str) -> list[str]:
    """The words of a name such as "RecoilEnergy_keV", without what stands in brackets."""
    name = re.sub(r"\[.*?\]|\(.*?\)|\\(?:mathrm|text|rm)", " ", name)
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())


def is_index_name(name: str) -> bool:
    return _INDEX.fullmatch(name.lower()) is not None


def has_word(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words(name))


def is_error_bar(name: str) -> bool:
    """HEPData ends the names of its error bars in a sign."""
    return has_word(name, _ERROR_BAR) or name.endswith((" +", " -"))


def edge_side(name: str) -> str | None:
    """ "low" or "high" for the name of a bin's edge."""
    if is_error_bar(name):
        return None
    return "high" if has_word(name, _UPPER) else "low" if has_word(name, _LOWER) else None


def is_side_column(name: str) -> bool:
    """Whether the name is that of an error bar or a bin's edge."""
    return is_error_bar(name) or bool(edge_side(name)) or has_word(name, "resolution|threshold")


@dataclass(frozen=True)
class Quantity:
    """``option`` is the prefix of the options that choose the column and its unit.

    ``rivals`` matches the names of other things that files hold in the same place.
    """

    name: str
    word_pattern: str
    units: Units | None = None
    option: str = ""
    rivals: str = "(?!)"

    def has_word(self, name: str) -> bool:
        return has_word(name, self.word_pattern)

    def is_named(self, name: str) -> bool:
        """By a word, or else by a unit."""
        if self.has_word(name):
            return True
        # A rate per keV is no energy.
        is_ratio = re.search(r"[(\[][^)\]]*(?:/|-1|⁻¹).*eV|eV\W*(?:-1|⁻¹)|\bper\b|s/keV", name)
        return bool(self.units and self.units.mentioned(name) and not is_ratio)


_OTHER_CURVES = r"\blimit|cross.?section|quench|yield|resolution|\bfwhm|\bl.?eff\b|form.?factor"
_SUMMED = r"cumul|\bcdf\b|integrated|\babove\b|\bd\W?(?:log|ln)"
_COUNTS = r"counts?|cts|events|evts|entries|n|nevents|nevt|nobs|obs|observed|data|frequency|content"
_RATE = r"rates?|dru|dr|dn|drde|dnde|flux"

ENERGY = Quantity(
    "energy",
    r".?nerg.*|.*energy|recoils?|e|er|enr|eee|erec|erecoil|q",
    ENERGY_UNITS,
    rivals=r"\bmass\b(?!.*energ)|^m_?(?:chi|χ|dm|wimp|x)\b|^c?s[12]c?\b|^threshold",
)
SPEED = Quantity("speed", r"speeds?|velocity|velocities|v|vmin", SPEED_UNITS, rivals=r"energy|kev")
EFFICIENCY = Quantity(
    "efficiency",
    r"eff.*|eps|epsilon|ε|acceptance|survival|probability",
    EFFICIENCY_UNITS,
    "value_",
    rf"{_OTHER_CURVES}|ineff|reject|leak|\bloss|exposure|\bkg|^(?:counts|events|rate|dru)\b",
)
BACKGROUND = Quantity(
    "background",
    rf"background|bkg|bg|counts?|{_RATE}",
    option="value_",
    rivals=rf"{_OTHER_CURVES}|{_SUMMED}|^eff|^accept|^signal|^wimp|intensit|branching",
)
COUNTS = Quantity(
    "counts",
    _COUNTS,
    option="value_",
    rivals=rf"{BACKGROUND.rivals}|background|\bbkg|expected|\bmodel|\bfit\b|residual|subtracted",
)
RATE = Quantity("rate", _RATE)
DISTRIBUTION = Quantity(
    "speed distribution",
    r"f|f₁|fv|pdf|distribution|probability|density|g|eta|η|inverse",
    option="value_",
    rivals=rf"{_SUMMED}|^h\W*v|^v\W*f|/\s?v\b(?<!dv)|(?:km|m/s)\W*[-⁻]?[3³]",
)
