import pytest

from jaxdm import InputError, JaxdmWarning, Target


def mass_fractions(name):
    target = Target.parse(name)
    return {
        element: sum(n.mass_fraction for n in target.nuclei if n.element == element)
        for element in target.elements
    }


@pytest.mark.parametrize("name", ["Ge76", "76Ge", "Ge-76", "ge76", "GE76", "76-ge", " Ge76 "])
def test_spellings_of_an_isotope(name):
    target = Target.parse(name)
    assert target == Target.parse("Ge76")
    assert (target.name, target.mass_number, target.is_compound) == ("Ge76", 76, False)
    assert target.mass == 76 * 0.93149410242


@pytest.mark.parametrize(("name", "atomic_weight"), [("Xe", 131.29), ("ge", 72.63), ("AR", 39.95)])
def test_the_mean_nucleus_of_an_element(name, atomic_weight):
    # Mass numbers leave out the binding energy, which is about 0.1%.
    assert Target.parse(name).mass_number == pytest.approx(atomic_weight, rel=2e-3)
    assert mass_fractions(name) == pytest.approx({name.capitalize(): 1})


@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("CaWO4", {"Ca": 40.078, "W": 183.84, "O": 4 * 15.999}),
        ("Al2O3", {"Al": 2 * 26.982, "O": 3 * 15.999}),
        ("NaI", {"Na": 22.990, "I": 126.90}),
        ("CF4", {"C": 12.011, "F": 4 * 18.998}),
        ("CS2", {"C": 12.011, "S": 2 * 32.06}),
        ("C12F26", {"C": 12 * 12.011, "F": 26 * 18.998}),
        ("Ge[76]O2", {"Ge": 75.921, "O": 2 * 15.999}),
    ],
)
def test_compounds_by_mass(name, weights):
    expected = {element: weight / sum(weights.values()) for element, weight in weights.items()}
    assert Target.parse(name).is_compound
    assert mass_fractions(name) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Ge999", "natural ones are Ge70, Ge72, Ge73, Ge74, Ge76"),
        ("Ge7", "Unknown isotope"),
        ("Al203", "Unknown isotope"),
        ("Xx12", "no element"),
        ("SI", "element or a compound"),
        ("Tc", "no natural isotopes"),
        ("Ge76O2", r"Ge\[76\]"),
        ("germanium", 'Unknown target .* mean "Ge"'),
        ("CSI", 'carbon, sulfur, iodine. Did you mean "CsI"'),
        ("CSI(Na)", 'mean "CsI"'),
        ("SIO2", 'mean "SiO2"'),
        ("PBWO4", 'mean "PbWO4"'),
        ("PBF2", 'mean "PbF2"'),
        ("CAWO4", 'mean "CaWO4"'),
        ("CaW04", 'mean "CaWO4"'),
        ("Nal", 'mean "NaI"'),
        ("NaI(TI)", 'mean "NaI"'),
        ("HPGe", 'mean "Ge"'),
        ("UAr", 'mean "Ar"'),
        ("LXe", 'mean "Xe"'),
        ("Li6F", r'"Li\[6\]F"'),
        ("Li7MoO4", r'"Li\[7\]MoO4"'),
        ("6LiF", r'"Li\[6\]F"'),
        ("CaWO17", r"O\[17\]"),
        ("CaWO4)", "Unknown target"),
        ("", "Unknown target"),
        (76, "must be a name"),
    ],
)
def test_bad_targets(name, message):
    with pytest.raises(InputError, match=message):
        Target.parse(name)


@pytest.mark.parametrize(
    ("name", "host"),
    [
        ("NaI(Tl)", "NaI"),
        ("CsI(Na)", "CsI"),
        ("CaF2(Eu)", "CaF2"),
        ("CsI[Na]", "CsI"),
        ("NaI:Tl", "NaI"),
        ("NaI (Tl)", "NaI"),
        ("CaF2:Eu2+", "CaF2"),
        ("Ge(Li)", "Ge"),
        ("Li[6]I(Eu)", "Li[6]I"),
    ],
)
def test_a_doped_crystal_is_its_host(name, host):
    assert Target.parse(name) == Target.parse(host)


@pytest.mark.parametrize(
    ("name", "elements"),
    [
        ("Ca(OH)2", "Ca O H"),
        ("Li2(MoO4)", "Li Mo O"),
        ("Na(I)", "Na I"),
        ("Li6Eu(BO3)3", "Li Eu B O"),
        ("C12H10", "C H"),
        ("CF3I", "C F I"),
        ("CO2", "C O"),
        ("D2O", "H O"),
        ("SiC", "C Si"),
        ("C1S1I1", "C S I"),
        ("Li6.0F", "Li F"),
    ],
)
def test_real_formulas_are_not_taken_for_slips(name, elements):
    assert set(Target.parse(name).elements) == set(elements.split())


def test_natural_uranium():
    # The standard atomic weight is 238.029, of which 0.051 is the mass excess.
    assert Target.parse("U").mass_number == pytest.approx(238.029 - 0.051, abs=2e-3)
    assert mass_fractions("UO2")["U"] == pytest.approx(238.03 / 270.03, rel=1e-3)


def test_hydrogen_gas_does_not_silently_become_deuterium():
    with pytest.warns(JaxdmWarning, match="deuterium"):
        target = Target.parse("H2")
    assert target.nuclei == Target.parse("D").nuclei == Target.parse("2H").nuclei
    assert target.mass_number == 2
