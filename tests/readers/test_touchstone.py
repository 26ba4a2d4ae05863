import numpy as np
import pytest
from skrf import network
from skrf.io import Touchstone

import fdbf
from fdbf.readers.network.touchstone import read_touchstone
from fdbf.readers.text.formats import is_touchstone

S = 0.1 * np.random.default_rng(0).standard_normal((3, 3, 2)) @ [1, 1j]
REFUSED = {
    "comments.s3p": "no network data",
    "ex_1.ts": "no network data",
    "ex_11.s2p": "hybrid",
    "ex_16.ts": "mixed-mode",
}


def numbers(values, form="RI"):
    pairs = {
        "RI": (values.real, values.imag),
        "MA": (np.abs(values), np.angle(values, deg=True)),
        "DB": (20 * np.log10(np.abs(values) + 1e-300), np.angle(values, deg=True)),
    }
    return " ".join(map(str, np.stack(pairs[form], axis=-1).ravel()))


def read(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    return read_touchstone(tmp_path / name).matrices[0]


@pytest.mark.parametrize("form", ["RI", "MA", "DB"])
@pytest.mark.parametrize("parameter", "SYZ")
def test_both_versions_of_every_parameter_and_form(tmp_path, parameter, form):
    def converted(references):
        return S if parameter == "S" else getattr(network, f"s2{parameter.lower()}")(S[None], references)[0]

    normalised = converted(75) * {"S": 1, "Y": 75, "Z": 1 / 75}[parameter]
    assert read(tmp_path, "a.s3p", f"# {form} R 75 MHz {parameter}\n1 {numbers(normalised, form)}") == pytest.approx(S)
    header = (
        f"[Version] 2.0\n# GHz {parameter} {form} R 50\n[Number of Ports] 3\n[Reference] 25 50\n100\n[Network Data]"
    )
    assert read(tmp_path, "a.ts", f"{header}\n1 {numbers(converted([25, 50, 100]), form)}\n[End]") == pytest.approx(S)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize(("layout", "indices"), [("Lower", np.tril_indices), ("Upper", np.triu_indices)])
def test_triangular_matrices(tmp_path, size, layout, indices):
    symmetric = (S + S.T)[:size, :size]
    header = f"[Version] 2.0\n# RI\n[Number of Ports] {size}\n[Two-Port Data Order] 21_12\n[Matrix Format] {layout}"
    assert read(tmp_path, "a.ts", f"{header}\n[Network Data]\n1 {numbers(symmetric[indices(size)])}") == pytest.approx(
        symmetric
    )


def test_two_ports_are_stored_by_column_unless_the_file_says_otherwise(tmp_path):
    two = S[:2, :2]
    assert read(tmp_path, "a.s2p", f"# RI\n1 {numbers(two.T)}\n1 0.5 0.1 10 0.2") == pytest.approx(two)
    assert read(
        tmp_path, "a.s2p", f"[Version] 2.0\n# RI\n[Two-Port Data Order] 12_21\n1 {numbers(two)}"
    ) == pytest.approx(two)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.s3p", f"1 {numbers(S)}", "no option line"),
        ("a.s2p", f"# RI\n1 {numbers(S)}", "wrong number of ports"),
        ("a.s3p", f"# RI\n2 {numbers(S)}\n1 {numbers(S)}", "do not rise"),
        ("a.s3p", f"# RI\n1 {numbers(S)[:-3]}x", "line 2.*not a number"),
        ("a.s3p", f"# RI\n1 nan {numbers(S).split(maxsplit=1)[1]}", "NaN"),
        ("a.s3p", f"# DB\n1 {numbers(np.abs(S), 'DB')}", "no phase"),
        ("a.s3p", f"# RI\n1 {numbers(np.triu(S))}", "only from the receive ports"),
        ("a.s3p", f"# RI THz\n1 {numbers(S)}", "no meaning"),
        ("a.ts", f"[Version] 2.0\n# RI\n1 {numbers(S)}", "how many ports"),
        ("a.s3p", f"[Version] 2.0\n# RI\n[Number of Frequencies] 2\n1 {numbers(S)}", "cut short"),
    ],
)
def test_damaged_files_are_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(fdbf.InputError, match=cause):
        fdbf.read_coupling(tmp_path / name, tx_ports=[1])


def test_ports_are_chosen_by_name_in_the_order_given(tmp_path):
    names = "! Port[1] = Tx[1,1]\n! Port[2] = Rx[1,1]\n! Port[3] = Tx[1,2]\n! Port Impedance is nominal"
    (tmp_path / "a.s3p").write_text(f"# RI\n{names}\n1 {numbers(S)}")
    assert fdbf.read_coupling(tmp_path / "a.s3p", tx_ports="tx*") == pytest.approx(S[[1]][:, [0, 2]])
    assert fdbf.read_coupling(tmp_path / "a.s3p", tx_ports="Tx[1,2], Tx[1,1]") == pytest.approx(S[[1]][:, [2, 0]])


def test_every_public_file_loads_as_scikit_rf_reads_it_or_is_refused(shared):
    paths = [path for path in sorted(shared.glob("touchstone/*/*")) if is_touchstone(path)]
    assert paths
    for path in paths:
        if path.name in REFUSED:
            with pytest.raises(fdbf.InputError, match=REFUSED[path.name]):
                read_touchstone(path)
        else:
            frequencies_hz, expected = Touchstone(path).get_sparameter_arrays()
            assert np.array_equal(read_touchstone(path).matrices, expected)
            assert np.allclose(read_touchstone(path).frequencies_ghz * 1e9, frequencies_hz)
