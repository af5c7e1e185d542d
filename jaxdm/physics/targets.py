"""Targets: an isotope, a natural element or a compound, as a list of nuclei."""

import functools
import re
from dataclasses import dataclass
from typing import Any

import jax
import periodictable

from jaxdm.core.errors import InputError, warn
from jaxdm.physics.constants import ATOMIC_MASS_UNIT

_ISOTOPE = re.compile(r"([a-z]{1,2})-?(\d+)|(\d+)-?([a-z]{1,2})", re.IGNORECASE)
_FORMULA = re.compile(r"[A-Z(][A-Za-z0-9.()\[\]]*")
_ELEMENTS = {element.symbol: element for element in periodictable.elements if element.number}
_DOPED = re.compile(r"(.+?)\s*(?::\s*|[(\[])([A-Z][a-z]?)(?:\d?\+)?[)\]]?")
_MATERIALS = (
    "Al2O3 BaF2 Bi4Ge3O12 C3F8 C4F10 CaF2 CaMoO4 CaWO4 CdTe CdWO4 CF3I CF4 CH4 CHF3 CO2 CS2 CsI "
    "GaAs H2O KI Li2MoO4 LiAlO2 LiF NaF NaI PbWO4 SF6 SiC SiO2 TeO2 ZnS ZnSe ZnWO4"
)
_NICKNAMES = (
    "BGO=Bi4Ge3O12 CaWO=CaWO4 CCD=Si CWO=CdWO4 diamond=C GXe=Xe HPGe=Ge LAr=Ar LHe=He4 LMO=Li2MoO4 "
    "LNe=Ne LXe=Xe PbWO=PbWO4 PWO=PbWO4 quartz=SiO2 sapphire=Al2O3 UAr=Ar water=H2O"
)
# Keys are in lower case, with 0 as o and l as i: the slips of CSI, CaW04 and Nal.
_SLIPS = str.maketrans("0l", "oi")
_LIKELY = {
    spelling.lower().translate(_SLIPS): meaning
    for spelling, meaning in (
        *((formula, formula) for formula in _MATERIALS.split()),
        *(pair.split("=") for pair in _NICKNAMES.split()),
        *((element.name, symbol) for symbol, element in _ELEMENTS.items()),
    )
}
# In a formula of capitals alone, these are far more often one element than two.
_SHOUTED = re.compile(r"SI|PB|BI|CU|NI|SN|IN|NB|SB|YB|CS(?!2)")
# periodictable has no abundances for uranium. These are IUPAC's, in percent.
_URANIUM = {234: 0.0054, 235: 0.7204, 238: 99.2742}
_EXAMPLES = 'Write an isotope as "Ge76", a natural element as "Xe", a compound as "CaWO4".'


@dataclass(frozen=True)
class Nucleus:
    element: str
    mass_number: int
    mass_fraction: float


@jax.tree_util.register_static
@dataclass(frozen=True)
class Target:
    """What a detector is made of. Make one with ``Target.parse("CaWO4")``.

    A name is an isotope (``"Ge76"``), a natural element (``"Xe"``) or a compound, in which an
    isotope stands in brackets (``"Li[6]F"``). A doped crystal (``"NaI(Tl)"``) is its host.

    Examples:
        >>> import jaxdm
        >>> crystal = jaxdm.Target.parse("NaI(Tl)")
        >>> [(own.element, round(own.mass_fraction, 3)) for own in crystal.nuclei]
        [('Na', 0.153), ('I', 0.847)]
    """

    name: str
    nuclei: tuple[Nucleus, ...]

    @staticmethod
    def parse(target: "str | Target") -> "Target":
        if isinstance(target, Target):
            return target
        if not isinstance(target, str):
            raise InputError(f"The target must be a name, not {target!r}. {_EXAMPLES}")
        if target.strip() == "H2":
            warn('The target "H2" is read as deuterium. Write "D" for that, or "H" for hydrogen.')
        return _parse(target.strip())

    @property
    def elements(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(nucleus.element for nucleus in self.nuclei))

    @property
    def is_compound(self) -> bool:
        return len(self.elements) > 1

    @property
    def mass_number(self) -> float:
        """A, averaged over the atoms where there are several kinds."""
        if len(self.nuclei) == 1:
            return float(self.nuclei[0].mass_number)
        return 1 / sum(nucleus.mass_fraction / nucleus.mass_number for nucleus in self.nuclei)

    @property
    def mass(self) -> float:
        """The mass of the mean nucleus in GeV."""
        return self.mass_number * ATOMIC_MASS_UNIT

    def __str__(self) -> str:
        return self.name


@functools.cache
def _parse(name: str) -> Target:
    if host := _host_crystal(name):
        return _parse(host)
    if match := _ISOTOPE.fullmatch(name):
        symbol, number = (match[1] or match[4]).capitalize(), int(match[2] or match[3])
        if symbol in _ELEMENTS and number in _ELEMENTS[symbol].isotopes:
            return Target(f"{symbol}{number}", (Nucleus(symbol, number, 1.0),))
        # CF4 and CO2 look like isotopes; N14 must not be read as fourteen atoms of nitrogen.
        atoms = _atoms(name)
        if len(atoms) < 2 or number > 9:
            raise _unknown_isotope(name, symbol)
    elif name.capitalize() in _ELEMENTS:
        if len(_atoms(name)) > 1:
            raise InputError(
                f"The target {name!r} could be an element or a compound. Write "
                f'"{name.capitalize()}" for the element, or "{name[0]}1{name[1]}1".'
            )
        name = name.capitalize()
        atoms = _atoms(name)
    elif not (atoms := _atoms(name)):
        raise InputError(f"Unknown target {name!r}. {_hint(name)}{_EXAMPLES}")
    _refuse_misspelling(name)
    _refuse_isotope_as_count(name, sum(atoms.values()))
    return Target(name, _nuclei(atoms))


def _host_crystal(name: str) -> str | None:
    """NaI of NaI(Tl) or NaI:Tl. A dopant is about one atom in a thousand, and is left out."""
    match = _DOPED.fullmatch(name)
    if not match or match[2] not in _ELEMENTS or not _FORMULA.fullmatch(match[1]):
        return None
    is_anion = match[1] in _ELEMENTS and match[2] in ("F", "Cl", "Br", "I") and ":" not in name
    return None if is_anion else match[1]


def _likely_meaning(name: str) -> str | None:
    if prefixed := re.fullmatch(r"(\d+)([A-Z][a-z]?)([A-Z].*)", name):
        return f"{prefixed[2]}[{prefixed[1]}]{prefixed[3]}"
    return _LIKELY.get(re.sub(r"^nat\W?|\(..?\)$", "", name).lower().translate(_SLIPS))


def _hint(name: str) -> str:
    meaning = _likely_meaning(name)
    return f'Did you mean "{meaning}"? ' if meaning else ""


def _refuse_misspelling(formula: str) -> None:
    """CSI, HPGe and NaI(TI) are valid formulas, of things that nobody builds a detector from."""
    meaning = None if formula in _ELEMENTS else _likely_meaning(formula)
    if meaning is None and formula.isupper():
        meaning = _SHOUTED.sub(lambda symbol: symbol[0].capitalize(), formula)
    if meaning not in (None, formula) and _atoms(meaning) != _atoms(formula):
        atoms = {periodictable.elements[a.number].name: None for a in _atoms(formula)}
        raise InputError(
            f"The target {formula!r} would be made of {', '.join(atoms)}. Did you mean "
            f'"{meaning}"? If not, write the count of each element, even if it is 1.'
        )


def _refuse_isotope_as_count(formula: str, total: float) -> None:
    """Ge76O2 would be 76 atoms of germanium, and Li6F six of lithium.

    Up to fluorine such counts can be real, as in C12H26, but only beside enough other atoms.
    """
    for symbol, count in re.findall(r"([A-Z][a-z]?)(\d+)(?![\d.])", formula):
        element, number = _ELEMENTS.get(symbol), int(count)
        if element is None or symbol == "H" or number not in element.isotopes:
            continue
        outnumbers = number > (total - number) * (1 if element.number < 6 else 3)
        if element.number > 9 or (outnumbers and number in _natural_percent(element)):
            meaning = formula.replace(f"{symbol}{count}", f"{symbol}[{count}]")
            raise InputError(
                f"In {formula!r}, {symbol}{count} would be {count} atoms. Write an isotope in a "
                f'compound with brackets: "{meaning}". For the atoms, write {symbol}{count}.0.'
            )


def _atoms(formula: str) -> dict[Any, float]:
    """The atoms of a chemical formula, or none if it is not one."""
    if not _FORMULA.fullmatch(formula):
        return {}
    try:
        return {atom: n for atom, n in periodictable.formula(formula).atoms.items() if n > 0}
    except Exception:  # periodictable lets its parser's own error types through
        return {}


def _nuclei(atoms: dict[Any, float]) -> tuple[Nucleus, ...]:
    masses: dict[tuple[str, int], float] = {}
    for atom, count in atoms.items():
        symbol = periodictable.elements[atom.number].symbol
        for number, share in _abundances(atom).items():
            masses[symbol, number] = masses.get((symbol, number), 0.0) + count * share * number
    total = sum(masses.values())
    return tuple(Nucleus(*nucleus, mass / total) for nucleus, mass in masses.items())


def _abundances(atom: Any) -> dict[int, float]:
    if periodictable.core.isisotope(atom):
        return {atom.isotope: 1.0}
    percent = _natural_percent(atom)
    if not percent:
        raise InputError(f"{atom.symbol} has no natural isotopes. Name the isotope. {_EXAMPLES}")
    return {number: share / sum(percent.values()) for number, share in percent.items()}


def _natural_percent(element: Any) -> dict[int, float]:
    percent = {n: element[n].abundance for n in element.isotopes if element[n].abundance > 0}
    return percent or (_URANIUM if element.symbol == "U" else {})


def _unknown_isotope(name: str, symbol: str) -> InputError:
    if symbol not in _ELEMENTS:
        return InputError(f"Unknown isotope {name!r}: {symbol} is no element. {_EXAMPLES}")
    natural = [f"{symbol}{n}" for n in _natural_percent(_ELEMENTS[symbol])]
    remedy = f"The natural ones are {', '.join(natural)}." if natural else _EXAMPLES
    return InputError(f"Unknown isotope {name!r}. {_hint(name)}{remedy}")
