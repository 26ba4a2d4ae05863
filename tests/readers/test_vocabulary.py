"""Every reader takes every spelling, in any ordinary layout."""

import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fdbf
from fdbf.codebook import read_codebook
from fdbf.readers.states.calibration import read_calibration, read_limits

PARTS = {
    "db": lambda x: 20 * np.log10(abs(x)),
    "loss": lambda x: -20 * np.log10(abs(x)),
    "linear": abs,
    "deg": lambda x: np.angle(x, deg=True),
    "rad": np.angle,
    "re": np.real,
    "im": np.imag,
}
STRENGTHS = {
    "db": ["gain_db", "Gain (dB)", "Mag (dB)", "magnitude [dB]", "GainDB", "gaindB", "Amplitude dB", "LogMag", "dB"],
    "loss": ["loss_db", "Attenuation (dB)", "ATT_DB"],
    "linear": ["mag_lin", "Magnitude (linear)", "gain_linear", "LinMag"],
}
PHASES = {
    "deg": [
        "phase_deg",
        "Phase (°)",
        "Phase [deg]",
        "angle_degrees",
        "PhaseDeg",
        "ang_deg",
        "PHASE (DEG)",
        "deg",
    ],
    "rad": ["phase_rad", "Phase (rad)", "arg [radians]", "ang_deg [rad]", "phaserad"],
}
CARTESIAN = [("re", "im"), ("Real", "Imag"), ("real part", "imaginary part"), ("RE", "IM"), ("I", "Q")]
SPELLINGS = [
    *({part: title, "deg": "phase_deg"} for part, titles in STRENGTHS.items() for title in titles),
    *({"db": "gain_db", part: title} for part, titles in PHASES.items() for title in titles),
    *({"re": real, "im": imag} for real, imag in CARTESIAN),
]
VALUES = np.array([0.85, 0.8j, -0.7, -0.75j]) * np.exp(0.3j)


def beam_of(path):
    stored = read_codebook(path)
    phases = stored.phases[0] if stored.unit == "rad" else np.radians(stored.phases[0])
    return 10 ** (stored.gains_db[0] / 20) * np.exp(1j * phases)


# Each reader: the columns that tell its rows apart, their cells, its scale, and how to get the values back.
READERS = {
    "coupling": (["tx", "rx"], lambda m: [m + 1, 5], 0.1, lambda path: fdbf.read_coupling(path)[0]),
    "states": (["phase_code"], lambda m: [m], 1, lambda path: fdbf.States.load(path).response[0]),
    "calibration": (["port"], lambda m: [m + 1], 1, lambda path: read_calibration(path, np.arange(1, 5))),
    "beams": (["beam", "port"], lambda m: [0, m + 1], 1, beam_of),
}


def lines_of(kind, spelling, values):
    keys, cells, scale, _ = READERS[kind]
    rows = [[*cells(m), *(float(PARTS[part](scale * x)) for part in spelling)] for m, x in enumerate(values)]
    return [[*keys, *spelling.values()], *rows]


def is_same(found, wanted):
    return np.allclose(found / abs(found[0]), wanted / abs(wanted[0]), atol=1e-6)


@pytest.mark.parametrize("kind", READERS)
def test_every_reader_takes_every_spelling(tmp_path, kind):
    for spelling in SPELLINGS:
        lines = lines_of(kind, spelling, VALUES)
        (path := tmp_path / "t.csv").write_text("\n".join(",".join(map(str, line)) for line in lines), encoding="utf-8")
        assert is_same(READERS[kind][-1](path), VALUES), spelling


@pytest.mark.parametrize("title", ["p_max_dbm", "Limit (dBm)", "Pmax [dBm]", "Max power, dBm"])
def test_limits_take_every_spelling(tmp_path, title):
    (path := tmp_path / "t.csv").write_text(f"Rx Port;{title}\n6;-2\n5;-1")
    assert read_limits(path, np.array([5, 6])).tolist() == [-1, -2]


def written(folder, lines, form):
    if form == "xlsx":
        book = openpyxl.Workbook()
        for line in lines:
            book.active.append(line)
        book.save(folder / "t.xlsx")
        return folder / "t.xlsx"
    separator, encoding = {"comma": (",", "utf-8-sig"), "semicolon": (";", "utf-8"), "tab": ("\t", "utf-16")}[form]
    text = "\r\n".join(separator.join(map(str, line)) for line in lines)
    (folder / "t.csv").write_bytes((text.replace(".", ",") if form == "semicolon" else text).encode(encoding))
    return folder / "t.csv"


@pytest.mark.slow
@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    kind=st.sampled_from(list(READERS)),
    spelling=st.sampled_from([*SPELLINGS, {"linear": "Amplitude", "deg": "Phase"}, {"db": "Gain", "rad": "Phase"}]),
    form=st.sampled_from(["comma", "semicolon", "tab", "xlsx"]),
    extras=st.sets(st.sampled_from(["title", "units", "note", "stranger", "savetxt"])),
    seed=st.integers(0, 10**6),
)
def test_a_random_layout_gives_the_same_values_or_a_question(tmp_path, kind, spelling, form, extras, seed):
    generator = np.random.default_rng(seed)
    values = generator.uniform(0.7, 0.95, 4) * np.exp(1j * (np.arange(4) * np.pi / 2 + generator.normal(0, 0.2, 4)))
    header, *rows = lines_of(kind, spelling, values)
    units = [""] * len(header)
    if "units" in extras and not spelling.keys() & {"re", "loss"}:
        header[-2:], units[-2:] = ["Magnitude", "Phase"], list(spelling)
    if "savetxt" in extras:
        rows = [[f"{cell:.18e}" for cell in row] for row in rows]
    for title, cell in (("note", lambda: "as built"), ("stranger", lambda: generator.normal(25, 1))):
        if title in extras:
            header, units, rows = [*header, title], [*units, ""], [[*row, cell()] for row in rows]
    order = generator.permutation(len(header))
    lines = [
        [line[i] for i in order]
        for line in [header, *([units] if any(units) else []), *(rows[i] for i in generator.permutation(4))]
    ]
    path = written(tmp_path, [["Measured on the bench"], [], *lines] if "title" in extras else lines, form)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found, refusal = READERS[kind][-1](Path(path)), ""
        except fdbf.InputError as error:
            found, refusal = None, str(error)
    said = refusal + "".join(str(warning.message) for warning in caught)
    if "stranger" in extras and not refusal:
        assert "'stranger'" in said
    if "stranger" not in extras and (spelling in SPELLINGS or any(units)):
        assert said == "", lines
    # A beam table's bare phases get their unit, or a question, when they are checked.
    is_open = kind == "beams" and spelling.get("rad") == "Phase" and not any(units)
    assert refusal or is_open or is_same(found, values), said
