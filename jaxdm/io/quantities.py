"""What a column of a table can hold, and the names by which it is known."""

import re
from dataclasses import dataclass

from jaxdm.io.units import EFFICIENCY_UNITS, ENERGY_UNITS, SPEED_UNITS, Units

_SIDE_COLUMN = re.compile(
    r"err(?:or)?s?|unc|uncertainty|sigma|std|stat|sys|syst|resolution|width|delta|"
    r"low|high|lo|hi|lower|upper|min|max|threshold"
)
_INDEX = re.compile(r"(?:event|evt|row)?\W?_?(?:|i|n|id|idx|index|no|nr|num|number)\W?|unnamed: 0")


def words(name: str) -> list[str]:
    """The words of a name such as "RecoilEnergy_keV", without what stands in brackets."""
    name = re.sub(r"\[.*?\]|\(.*?\)|\\(?:mathrm|text|rm)", " ", name)
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())


def is_index_name(name: str) -> bool:
    return _INDEX.fullmatch(name.lower()) is not None


def is_side_column(name: str) -> bool:
    """Whether the name is that of an error bar or a bin's edge."""
    return any(_SIDE_COLUMN.fullmatch(word) for word in words(name))


@dataclass(frozen=True)
class Quantity:
    """``option`` is the prefix of the options that choose the column and its unit."""

    name: str
    word_pattern: str
    units: Units | None = None
    option: str = ""

    def has_word(self, name: str) -> bool:
        return any(re.fullmatch(self.word_pattern, word) for word in words(name))

    def is_named(self, name: str) -> bool:
        """By a word, or else by a unit."""
        if self.has_word(name):
            return True
        # A rate per keV is no energy.
        is_ratio = re.search(r"[(\[][^)\]]*(?:/|-1|⁻¹).*eV|eV\W*(?:-1|⁻¹)|\bper\b|s/keV", name)
        return bool(self.units and self.units.mentioned(name) and not is_ratio)


ENERGY = Quantity("energy", r".?nerg.*|.*energy|recoils?|e|er|enr|eee|erec|erecoil|q", ENERGY_UNITS)
SPEED = Quantity("speed", r"speeds?|velocity|velocities|v", SPEED_UNITS)
EFFICIENCY = Quantity(
    "efficiency", r"eff.*|eps|epsilon|ε|acceptance|survival|probability", EFFICIENCY_UNITS, "value_"
)
SPECTRUM = Quantity("background", r"background|bkg|bg|rate|counts?|dru|dr|dn", option="value_")
DISTRIBUTION = Quantity(
    "speed distribution", r"f|f₁|fv|pdf|distribution|probability|density", option="value_"
)
