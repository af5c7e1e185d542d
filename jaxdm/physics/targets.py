"""Targets: an isotope, a natural element or a compound, as a list of nuclei."""

import functools
import re
from dataclasses import dataclass
from typing import Any

import jax
import periodictable

from jaxdm.core.errors import InputError
from jaxdm.physics.constants import ATOMIC_MASS_UNIT

_ISOTOPE = re.compile(r"([a-z]{1,2})-?(\d+)|(\d+)-?([a-z]{1,2})", re.IGNORECASE)
_FORMULA = re.compile(r"[A-Z(][A-Za-z0-9.()\[\]]*")
_ELEMENTS = {element.symbol: element for element in periodictable.elements if element.number}
_EXAMPLES = 'Write an isotope as "Ge76", a natural element as "Xe", a compound as "CaWO4".'


@dataclass(frozen=True)
class Nucleus:
    element: str
    mass_number: int
    mass_fraction: float


@jax.tree_util.register_static
@dataclass(frozen=True)
class Target:
    """What a detector is made of. Make one with ``Target.parse("CaWO4")``."""

    name: str
    nuclei: tuple[Nucleus, ...]

    @staticmethod
    def parse(target: "str | Target") -> "Target":
        if isinstance(target, Target):
            return target
        if not isinstance(target, str):
            raise InputError(f"The target must be a name, not {target!r}. {_EXAMPLES}")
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


@jax.tree_util.register_pytree_node_class
class AnyIsotope(Target):
    """A nameless target whose mass number is traced, so that one compiled function serves all."""

    def __init__(self, mass_number: Any) -> None:
        super().__init__("", (Nucleus("", mass_number, 1.0),))

    @property
    def mass_number(self) -> Any:
        return self.nuclei[0].mass_number

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.mass_number,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any]) -> "AnyIsotope":
        return cls(*leaves)


@functools.cache
def _parse(name: str) -> Target:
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
        raise InputError(f"Unknown target {name!r}. {_EXAMPLES}")
    _refuse_isotope_as_count(name)
    return Target(name, _nuclei(atoms))


def _refuse_isotope_as_count(formula: str) -> None:
    """Ge76O2 would be 76 atoms of germanium. Up to fluorine such counts are real, as in C12H26."""
    for symbol, count in re.findall(r"([A-Z][a-z]?)(\d+)(?![\d.])", formula):
        element, number = _ELEMENTS.get(symbol), int(count)
        if element is not None and element.number > 9 and number in element.isotopes:
            raise InputError(
                f"In {formula!r}, {symbol}{count} would be {count} atoms. Write an isotope in a "
                f'compound with brackets: "{symbol}[{count}]".'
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
    percent = {n: atom[n].abundance for n in atom.isotopes if atom[n].abundance > 0}
    if not percent:
        raise InputError(f"{atom.symbol} has no natural isotopes. Name the isotope. {_EXAMPLES}")
    return {number: share / sum(percent.values()) for number, share in percent.items()}


def _unknown_isotope(name: str, symbol: str) -> InputError:
    if symbol not in _ELEMENTS:
        return InputError(f"Unknown isotope {name!r}: {symbol} is no element. {_EXAMPLES}")
    element = _ELEMENTS[symbol]
    natural = [f"{symbol}{n}" for n in element.isotopes if element[n].abundance > 0]
    remedy = f"The natural ones are {', '.join(natural)}." if natural else _EXAMPLES
    return InputError(f"Unknown isotope {name!r}. {remedy}")
