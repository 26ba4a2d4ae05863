"""Simulate the S-matrix of a grid of probe-fed patches around 28 GHz with openEMS (FDTD).

    python3 simulate_patch_array.py 12 6 x patch_12x6.s72p

makes the bundled array, in about 15 minutes on one core. It needs Debian's python3-openems and not fdbf.
"""

import argparse
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

FREQUENCIES_HZ = np.linspace(27.6e9, 28.4e9, 5)
CENTRE_HZ = 28e9
PITCH_MM = 299.792458 / 28 / 2
SUBSTRATE_MM, PERMITTIVITY, LOSS_TANGENT = 0.508, 2.1, 0.0009
# In mesh cells: the pitch, the margin around the panel, half a patch's side, and the feed's offset from its centre.
PITCH_CELLS, MARGIN_CELLS, HALF_PATCH_CELLS, FEED_CELLS = 14, 16, 4, 2
AIR_STEPS_MM = [0, 0.28, 0.35, 0.45] + [0.55] * 12


def mesh_lines(element_count: int) -> Any:
    """Positions in mm of the mesh along one side of the panel, centred on zero."""
    cells = np.arange(-MARGIN_CELLS, element_count * PITCH_CELLS + MARGIN_CELLS + 1)
    return (cells - element_count * PITCH_CELLS / 2) * (PITCH_MM / PITCH_CELLS)


def excite(columns: int, rows: int, polarisation: str, driven: int) -> Any:
    """The column of S, (frequencies, ports), for one driven port."""
    # Debian's binding still uses these two names, which NumPy 1.24 removed.
    vars(np).update(float=float, int=int)
    from CSXCAD import ContinuousStructure
    from openEMS import openEMS

    simulation, structure = openEMS(NrTS=3000, EndCriteria=1e-6), ContinuousStructure()
    simulation.SetGaussExcite(CENTRE_HZ, 8e9)
    simulation.SetBoundaryCond(["PML_6"] * 4 + ["PEC", "PML_6"])
    simulation.SetCSX(structure)
    x, y, mesh = mesh_lines(columns), mesh_lines(rows), structure.GetGrid()
    mesh.SetDeltaUnit(1e-3)
    for axis, lines in zip(
        "xyz", (x, y, np.r_[0, SUBSTRATE_MM / 2, SUBSTRATE_MM + np.cumsum(AIR_STEPS_MM)]), strict=True
    ):
        mesh.AddLine(axis, lines)
    conductivity = LOSS_TANGENT * 2 * np.pi * CENTRE_HZ * 8.854e-12 * PERMITTIVITY
    substrate = structure.AddMaterial("substrate", epsilon=PERMITTIVITY, kappa=conductivity)
    substrate.AddBox([x[0], y[0], 0], [x[-1], y[-1], SUBSTRATE_MM])

    metal, ports = structure.AddMetal("patches"), []
    for index in range(columns * rows):
        j, i = (MARGIN_CELLS + place * PITCH_CELLS + PITCH_CELLS // 2 for place in divmod(index, columns))
        corners = ([x[i + side], y[j + side], SUBSTRATE_MM] for side in (-HALF_PATCH_CELLS, HALF_PATCH_CELLS))
        metal.AddBox(*corners, priority=10)
        feed = [x[i - FEED_CELLS], y[j]] if polarisation == "x" else [x[i], y[j - FEED_CELLS]]
        ends = ([*feed, 0], [*feed, SUBSTRATE_MM])
        ports.append(simulation.AddLumpedPort(index + 1, 50, *ends, "z", float(index == driven), priority=5))

    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        simulation.Run(folder, verbose=0, numThreads=1)
        for port in ports:
            port.CalcPort(folder, FREQUENCIES_HZ, ref_impedance=50)
        # openEMS moves into the folder, which is about to be removed.
        os.chdir(start)
    return np.transpose([port.uf_ref for port in ports]) / ports[driven].uf_inc[:, None]


def scattering_matrices(columns: int, rows: int, polarisation: str) -> Any:
    """S, (frequencies, ports, ports). The panel's mirror line gives half the columns for free."""
    grid = np.arange(columns * rows).reshape(rows, columns)
    mirrored = np.flip(grid, axis=0 if polarisation == "x" else 1).ravel()
    S = np.zeros((FREQUENCIES_HZ.size, grid.size, grid.size), complex)
    for port in np.flatnonzero(grid.ravel() <= mirrored).tolist():
        S[:, :, port] = excite(columns, rows, polarisation, port)
        S[:, mirrored, mirrored[port]] = S[:, :, port]
    return S


def touchstone_lines(S: Any) -> list[str]:
    """The data of a version-1 file, with four values to a line."""
    lines = []
    for frequency_hz, matrix in zip(FREQUENCIES_HZ, S, strict=True):
        groups = (row[start : start + 4] for row in matrix for start in range(0, len(row), 4))
        first, *rest = ("".join(f" {value.real:.6f} {value.imag:.6f}" for value in group) for group in groups)
        lines += [f"{frequency_hz / 1e9:.1f}{first}", *rest]
    return lines


def main() -> None:
    """Simulate, and write a Touchstone file."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("columns", type=int)
    parser.add_argument("rows", type=int)
    parser.add_argument("polarisation", choices=["x", "y"])
    parser.add_argument("output", type=Path)
    given = parser.parse_args()
    header = [
        f"! {given.columns} x {given.rows} probe-fed patches, {given.polarisation}-polarised, {PITCH_MM:.5f} mm pitch",
        f"! Simulated with openEMS. Port = {given.columns} * row + column + 1, columns along +x, rows along +y",
        "# GHz S RI R 50",
    ]
    data = touchstone_lines(scattering_matrices(given.columns, given.rows, given.polarisation))
    given.output.write_text("\n".join([*header, *data, ""]))


if __name__ == "__main__":
    main()
