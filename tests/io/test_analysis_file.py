from pathlib import Path

import equinox as eqx
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdm
from jaxdm import InputError, JaxdmWarning, read_analysis
from jaxdm.core.units import parse_exposure
from jaxdm.experiment.detector import AdaptiveBin

FLAT = '{ kind = "constant", events = 4, uncertainty = 0.1, name = "flat" }'
SPIN = '[interaction]\nkind = "spin-dependent"\n'


def dataset(**changes):
    keys = {"target": '"Si28"', "events": "[8.2, 9.5]", "exposure": 10, "window": "[7, 100]"}
    lines = (f"{key} = {value}\n" for key, value in (keys | changes).items() if value is not None)
    return "[[dataset]]\n" + "".join(lines)


@pytest.fixture
def read(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "new.csv").write_text("a,b\n1.5,8200\n2.5,9500\n")
    (tmp_path / "data" / "list.txt").write_text("8.2\n9.5\n")
    (tmp_path / "curve.txt").write_text("0 0\n200 0.8\n")
    (tmp_path / "ev.txt").write_text("7000 0.1\n100000 0.5\n")
    (tmp_path / "x.txt").write_text("0\n200\n")
    (tmp_path / "y.txt").write_text("0\n0.8\n")
    (tmp_path / "counts.csv").write_text("E_low,E_high,data,n\n6,7,9,0\n7,8,5,0\n8,100,2,0\n")

    def read(text, encoding="utf-8", **options):
        (tmp_path / "analysis.toml").write_bytes(text.encode(encoding))
        return read_analysis(tmp_path / "analysis.toml", **options)

    return read


def test_a_file_of_format_1_is_read_in_full():
    analysis = read_analysis(Path(__file__).parents[1] / "data" / "analysis-v1.toml")
    assert (analysis.mass, analysis.mass_error, analysis.priors) == (50, 2.5, {"mass": [5, 500]})
    assert analysis.halo == jaxdm.ShiftedMaxwellian(v0=200, density=0.4)
    assert list(analysis.datasets) == ["crystal", "Ge76"]
    crystal, germanium = analysis.datasets.values()
    assert_array_equal(crystal.events, [3, 12.5])
    assert (crystal.outside, germanium.count) == (1, 0)
    detector = crystal.detector
    assert (detector.exposure, detector.window, detector.form_factor) == (2000, (1, 40), "helm")
    assert isinstance(detector.first_bin, AdaptiveBin)
    assert_allclose([detector.efficiency[x](20.0) for x in ("Ca", "W", "O")], [0.5, 1, 0.4])
    assert_allclose(detector.resolution(4.0), 0.5)
    assert detector.background == jaxdm.ExponentialBackground(
        5, events=2, uncertainty=0.3, window=(2, 20)
    )
    assert germanium.detector == jaxdm.Detector(
        "Ge76", 100, (0, 100), form_factor="woods-saxon", first_bin=5, resolution=0.25
    )


def test_defaults(read):
    analysis = read(dataset())
    assert analysis.datasets["Si28"].detector == jaxdm.Detector("Si28", 10, (7, 100))
    assert analysis.halo == jaxdm.StandardHalo()
    assert analysis.interaction == jaxdm.SpinIndependent()
    assert analysis.detectors == {"Si28": analysis.datasets["Si28"].detector}
    assert (analysis.mass, analysis.mass_error, analysis.priors) == (None, 0, {})


@pytest.mark.parametrize(
    "keys",
    [
        {"events": '"data/list.txt"'},
        {"events": r"'data\list.txt'"},
        {"events": r'"data\\list.txt"'},
        {"events": '"data/new.csv"', "column": '"b"', "unit": '"eV"'},
        {"events": '{ file = "data/new.csv", column = 2, unit = "eV" }'},
    ],
)
def test_event_files_are_relative_to_the_analysis_file(read, keys):
    assert_array_equal(read(dataset(**keys)).datasets["Si28"].events, [8.2, 9.5])


@pytest.mark.parametrize(
    "efficiency",
    [
        "0.2",
        '"curve.txt"',
        "[[0, 0], [100, 0.4]]",
        '{ Si = "curve.txt" }',
        '{ file = "x.txt", value_file = "y.txt" }',
        '["curve.txt"]',
        "[0.5, [[0, 0], [100, 0.8]]]",
        "[[[0, 0], [100, 1]], [[0, 0], [100, 0.8]]]",
        '{ Si = [{ file = "curve.txt" }, [[0, 1], [200, 1]]] }',
        '{ file = "curve.txt", value_unit = "fraction" }',
        '{ Si = { file = "curve.txt", column = 1 } }',
    ],
)
def test_efficiencies(read, efficiency):
    detector = read(dataset(efficiency=efficiency)).datasets["Si28"].detector
    assert_allclose(detector.efficiency_of("Si")(50.0), 0.2, rtol=1e-5)


@pytest.mark.parametrize("source", ['file = "curve.txt"', "table = [[0, 0], [200, 1]]"])
def test_tabulated_background(read, source):
    background = f'{{ kind = "tabulated", {source}, events = 3, window = [10, 20] }}'
    detector = read(dataset(background=background)).datasets["Si28"].detector
    assert_allclose(detector.background.cumulative(15.0), 3 * (15**2 - 10**2) / (20**2 - 10**2))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{ v0 = 220, density = 0.4 }", jaxdm.StandardHalo(220, density=0.4)),
        ('"shifted-maxwellian"', jaxdm.ShiftedMaxwellian()),
        ('{ kind = "stream", speed = 300, dispersion = 9 }', jaxdm.Stream(300, 9)),
        (
            '{ kind = "standard-with-stream", share = 0.1, v0 = 200 }',
            jaxdm.halo_with_stream(0.1, base=jaxdm.StandardHalo(200)),
        ),
        ('{ kind = "standard-with-dark-disk", lag = 30 }', jaxdm.halo_with_dark_disk(lag=30)),
        ('{ kind = "tabulated", file = "curve.txt" }', jaxdm.TabulatedHalo([0, 200], [0, 0.8])),
        (
            '{ kind = "tabulated", table = [[0, 0], [9, 1]], density = 1 }',
            jaxdm.TabulatedHalo([0, 9], [0, 1], 1),
        ),
        (
            '{ kind = "mixture", components = [{ v0 = 9 }, "stream"], fractions = [0.7, 0.3] }',
            jaxdm.HaloMixture([jaxdm.StandardHalo(9), jaxdm.Stream()], [0.7, 0.3]),
        ),
    ],
)
def test_halos(read, text, expected):
    assert eqx.tree_equal(read(f"halo = {text}\n{dataset()}").halo, expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('interaction = "spin-dependent"\n', jaxdm.SpinDependent(0, 1)),
        (
            '[interaction]\nkind = "spin-independent"\nneutron = -0.7\n',
            jaxdm.SpinIndependent(1, -0.7),
        ),
        (
            SPIN + 'proton = 1\nneutron = 0\nstructure = "zero-momentum"\n',
            jaxdm.SpinDependent(1, 0, "zero-momentum"),
        ),
        (
            SPIN + "spins = { O17 = [2.5, 0, 0.5] }\n",
            jaxdm.SpinDependent(0, 1, spins={"O17": (2.5, 0, 0.5)}),
        ),
        (
            '[[interaction]]\nkind = "spin-independent"\n'
            '[[interaction]]\nkind = "spin-dependent"\nproton = 300\nneutron = 0\n',
            jaxdm.SpinIndependent() + jaxdm.SpinDependent(300, 0),
        ),
    ],
)
def test_interactions(read, text, expected):
    assert read(text + dataset()).interaction == expected


def test_several_backgrounds(read):
    line = 'kind = "line"\nenergy = 8.05\nwidth = 0.02\nevents = 30\nuncertainty = "free"\n'
    table = 'kind = "tabulated"\nfile = "curve.txt"\nevents = 2\nname = "radon"\n'
    text = dataset() + "".join(f"[[dataset.background]]\n{part}" for part in (line, table))
    backgrounds = read(text).detectors["Si28"].backgrounds
    assert [(name, own.events, own.free) for name, own in backgrounds.items()] == [
        ("line", 30, True),
        ("radon", 2, False),
    ]
    assert_allclose(backgrounds["line"].cumulative(8.07), 30 * 0.841345, rtol=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"spectrum": '"counts.csv"', "value_column": '"data"'},
        {"spectrum": '{ file = "counts.csv", value_column = 3 }'},
    ],
)
def test_a_spectrum_in_place_of_events(read, keys):
    binned = read(dataset(events=None, **keys)).datasets["Si28"]
    assert_array_equal(binned.edges, [7, 8, 100])
    assert_array_equal(binned.weights, [5, 2])
    assert binned.outside == 9


def test_a_planned_detector_needs_no_events(read):
    analysis = read(dataset(events=None, name='"planned"') + dataset(), require_data=False)
    assert (list(analysis.detectors), list(analysis.datasets)) == (["planned", "Si28"], ["Si28"])


def test_a_histogram_gives_the_limit_of_all_its_events(samples, saved):
    folder = samples / "histogram"
    with pytest.raises(InputError, match="is a binned spectrum"):
        read_analysis(folder / "analysis.toml")
    saved((folder / "centres.csv").read_text(), "centres.csv")
    text = (folder / "analysis.toml").read_text().replace("events =", "spectrum =")
    binned = read_analysis(saved(text, "analysis.toml")).datasets["Ge"]
    limits = jaxdm.upper_limits(binned, [30], method="poisson")
    assert_allclose(limits.cross_section, 3.47e-42, rtol=2e-3, atol=0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows(read, encoding):
    assert list(read(dataset(name='"Süd"').replace("\n", "\r\n"), encoding).datasets) == ["Süd"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (dataset(exposur=1), "dataset 1: Unknown key 'exposur'. Did you mean 'exposure'"),
        ("[halo]\nv_esc = 5\n" + dataset(), "halo: .* Did you mean 'v_escape'"),
        (dataset().replace("dataset", "datasets"), "Did you mean 'dataset'"),
        ('halo = "standart"\n' + dataset(), "Did you mean 'standard'"),
        (dataset(efficiency='{ fil = "x" }'), "efficiency: .* Did you mean 'file'"),
        (dataset(resolution="{ const = 1 }"), "Did you mean 'constant'"),
        (dataset(background="{ events = 1 }"), "background: .* with a kind"),
        (dataset(background='{ kind = "constant" }'), "background, events is missing"),
        (dataset(background='{ kind = "tabulated", events = 1 }'), "either file"),
        (dataset(window=None), "dataset 1, window is missing"),
        (dataset(window="[0,3, 40]"), "window: .* at most 2"),
        (dataset(window="[100, 7]"), "dataset 1: .* reversed"),
        (dataset(events='[8.2, "9"]'), "events 2 must be a number, not '9'"),
        (dataset(events="[8.2, nan]"), "finite"),
        (dataset(events=3), "events: Expected a list of energies or a path"),
        (dataset(events='"absent.csv"'), r"absent\.csv does not exist"),
        (dataset(unit='"eV"'), "unit can only go with"),
        (dataset(efficiency="true"), "efficiency: Expected"),
        (dataset(exposure="true"), "exposure"),
        (dataset(exposure='"3 kg"'), "Cannot read the exposure"),
        (dataset(exposure="140,2"), "line 4.* decimal point"),
        (dataset(exposure="3 kg day"), "needs quotes"),
        (dataset(target="“Si28”"), "curly quotes"),
        (dataset(events=r'"data\list.txt"'), "forward slashes"),
        (dataset(events=r'"data\new.csv"'), "forward slashes"),
        (dataset(events=r"'Q:\data\list.txt'"), "Windows drive|does not exist"),
        (dataset() + dataset(), "dataset 2: The name 'Si28' is taken"),
        ("format_version = 2\nnew_key = 1\n" + dataset(), "format_version 2.* Upgrade"),
        ("mass = -1\n" + dataset(), "mass .* above zero"),
        ("mass_error = 1\n" + dataset(), "needs a mass"),
        ("", "no data set"),
        (dataset(events=None), r"dataset 1: events is missing.*events = \[\]"),
        (dataset(spectrum='"counts.csv"'), "not both"),
        (dataset(events='"counts.csv"'), "is a binned spectrum"),
        (dataset(events='"data/list.txt"', value_column=2), "only go with spectrum"),
        (dataset(events=None, spectrum='"counts.csv"', value_column=3, window="[7.5, 9]"), "edge"),
        (dataset(efficiency='["curve.txt", true]'), "efficiency 2: Expected"),
        (dataset(efficiency="[[0, 1], [100]]"), "efficiency 2: .* at least 2"),
        (dataset(efficiency="[[7000, 0.1], [1e5, 0.5]]"), "look like eV"),
        (dataset(efficiency='"ev.txt"'), 'unit="eV"'),
        (dataset(background='[{ kind = "line", events = 1 }]'), "background 1, energy is missing"),
        (dataset(background=f"[{FLAT}, {FLAT}]"), "Two backgrounds are named 'flat'"),
        (dataset(background=FLAT.replace("0.1", '"fre"')), "background: .*free"),
        ('interaction = "spin"\n' + dataset(), "interaction: Unknown kind"),
        ("[interaction]\nneutron = 1\n" + dataset(), "with a kind"),
        (f"{SPIN}proton = 1\n{dataset()}", "Give neutron too"),
        (f"{SPIN}spins = {{ O17 = [0, 0.5, 2.5] }}\n{dataset()}", "interaction: J of O17"),
        ('halo = { kind = "tabulated", table = [[9, 4], [99, 3], [300, 1], [700, 0]] }', "η"),
    ],
    ids=lambda text: text[-24:],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=rf"analysis\.toml.*({message})"):
        read(text)


@pytest.mark.parametrize(
    "keys",
    [
        {"efficiency": '"from-zero.txt"'},
        {"background": '{ kind = "tabulated", file = "from-zero.txt", events = 1 }'},
    ],
)
@pytest.mark.parametrize("step", [20, 20_000])
def test_a_table_in_ev_that_covers_the_window_as_kev_is_doubted(read, saved, keys, step):
    saved("".join(f"{x} {0.1 + x / 2e5}\n" for x in range(0, 100_001, step)), "from-zero.txt")
    with pytest.warns(JaxdmWarning, match="look like eV"):
        read(dataset(**keys))


def test_events_that_all_miss_the_window_hint_at_the_unit(read):
    with pytest.warns(JaxdmWarning, match="All 2 events .* unit"):
        read(dataset(events="[8200, 9500]"))


@pytest.mark.parametrize(
    ("text", "kg_days"),
    [
        (140.2, 140.2),
        ("140.2", 140.2),
        ("0.046 g day", 4.6e-5),
        ("0.046g-days", 4.6e-5),
        ("1.3 tonne year", 474825),
        ("2 t×yr", 730500),
        ("1.2e4 kg·day", 12000),
        ("48 KG * h", 2),
        ("5 kgd", 5),
        ("2 tonnes days", 2000),
        ("86400 kg s", 1),
        ("86400 kgseconds", 1),
    ],
)
def test_exposures(text, kg_days):
    assert_allclose(parse_exposure(text), kg_days, rtol=1e-14)


@pytest.mark.parametrize("text", ["1,300 kg day", "3 kg", "3 kg/day", "1 Mg day", "-1 g d", "", 0])
def test_bad_exposures(text):
    with pytest.raises(InputError, match="exposure"):
        parse_exposure(text)


@pytest.mark.parametrize("text", ["1.3 tonnes", "2 tons", "100 kgs", "24 GRAMS"])
def test_a_mass_in_the_plural_is_not_an_exposure_in_seconds(text):
    with pytest.raises(InputError, match="and a time"):
        parse_exposure(text)
