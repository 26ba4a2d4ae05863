"""Write a codebook as CSV, JSON, a MATLAB file or a C header. All four hold the same record."""

import csv
import io
import json
import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fdbf.angles import to_azimuth_elevation
from fdbf.codebook.beams import Codebook
from fdbf.design import Design
from fdbf.errors import InputError
from fdbf.storage import atomic_write

FORMAT_VERSION = 1
ADAR1000_BITS = 7
ADAR1000_BEAMS = 121
BEAM_FIGURES = ("theta_deg", "phi_deg", "azimuth_deg", "elevation_deg", "gain_db", "peak_si_dbm", "margin_db")

Record = dict[str, Any]


def check_target(path: str | PathLike[str], chip: str | None, bits: int, beam_count: int) -> None:
    """Refuse a file type or a chip that cannot hold the table, before any time is spent on it."""
    if Path(path).suffix.lower() not in _WRITERS:
        raise InputError(f"A codebook's file name must end in one of {', '.join(_WRITERS)}, not '{Path(path).name}'.")
    if chip not in (None, "adar1000"):
        raise InputError(f"The only chip with a form of its own is adar1000, not '{chip}'.")
    if chip and bits > ADAR1000_BITS:
        raise InputError(
            f"The ADAR1000 has {ADAR1000_BITS}-bit phases and cannot hold {bits}-bit designs. Use fewer bits."
        )
    if chip and beam_count > ADAR1000_BEAMS:
        raise InputError(f"The ADAR1000 stores {ADAR1000_BEAMS} beams, not {beam_count}. Ask for fewer directions.")


def write_codebook(
    codebook: Codebook, path: str | PathLike[str], *, chip: str | None = None, reverse_phase: bool = False
) -> None:
    """Write atomically, in the format that the file's name gives.

    Args:
        chip: "adar1000" gives codes in that chip's 7-bit steps of 2.8125°.
        reverse_phase: for hardware in which a larger code delays the wave. Codes and phases are then negated.
    """
    check_target(path, chip, codebook.request.bits, len(codebook.beams))
    if not codebook.beams:
        raise codebook.failures[0]
    data = _WRITERS[Path(path).suffix.lower()](_record(codebook, chip, reverse_phase), Path(path).stem)
    with atomic_write(path) as file:
        file.write(data)


def _record(codebook: Codebook, chip: str | None, reverse_phase: bool) -> Record:
    request, sign = codebook.request, -1 if reverse_phase else 1
    code_bits = ADAR1000_BITS if chip else request.bits

    def beam(design: Design) -> Record:
        codes = (sign * design.codes << (code_bits - request.bits)) % 2**code_bits
        figures = {"gain_db": design.gain_db, "peak_si_dbm": design.peak_si_dbm, "margin_db": design.margin_db}
        return (
            _angles(design) | figures | {"codes": codes.tolist(), "phases_deg": (codes * 360 / 2**code_bits).tolist()}
        )

    return {
        "kind": "fdbf codebook",
        "format_version": FORMAT_VERSION,
        "fingerprint": request.array.fingerprint,
        "chip": chip or "generic",
        "bits": code_bits,
        "design_bits": request.bits,
        "phase_sign": sign,
        "p_tx_dbm": request.p_tx_dbm,
        "tx_ports": request.array.tx_ports.tolist(),
        "rx_ports": request.array.rx_ports.tolist(),
        "p_max_dbm": request.p_max_dbm.tolist(),
        "no_safe_design": [
            _angles(failure.closest) | {"lowest_limit_dbm": failure.lowest_limit_dbm, "proven": failure.proven}
            for failure in codebook.failures
        ],
        "beams": [beam(design) for design in codebook.beams],
    }


def _angles(design: Design) -> Record:
    theta, phi = design.request.theta_deg, design.request.phi_deg
    angles = (theta, phi, *map(float, to_azimuth_elevation(theta, phi)))
    return {name: round(angle, 9) + 0.0 for name, angle in zip(BEAM_FIGURES, angles, strict=False)}


def _settings(record: Record) -> Record:
    return {name: value for name, value in record.items() if name != "beams"}


def _as_json(record: Record, name: str) -> bytes:
    lines = [f" {json.dumps(key)}: {json.dumps(value)}," for key, value in _settings(record).items()]
    beams = ",\n".join(f"  {json.dumps(beam)}" for beam in record["beams"])
    return "\n".join(["{", *lines, ' "beams": [', beams, " ]", "}", ""]).encode()


def _as_csv(record: Record, name: str) -> bytes:
    """One plain table. Settings are repeated in every row, so that they survive a spreadsheet and any sorting."""
    text = io.StringIO()
    writer, ports, limits = csv.writer(text), record["tx_ports"], record["p_max_dbm"]
    settings = {key: record[key] for key in ("bits", "phase_sign", "p_tx_dbm", "format_version")}
    # The prefix stops a spreadsheet from reading a fingerprint such as 12e45… as a number.
    settings["fingerprint"] = f"fdbf-{record['fingerprint']}"
    if len(set(limits)) == 1:
        settings["p_max_dbm"] = limits[0]
    else:
        settings |= {f"p_max_dbm_{port}": limit for port, limit in zip(record["rx_ports"], limits, strict=True)}
    writer.writerow(
        ["beam", *BEAM_FIGURES, *(f"code_{p}" for p in ports), *(f"phase_deg_{p}" for p in ports), *settings]
    )
    for index, beam in enumerate(record["beams"]):
        figures = [round(beam[figure], 6) for figure in BEAM_FIGURES]
        writer.writerow([index, *figures, *beam["codes"], *beam["phases_deg"], *settings.values()])
    return text.getvalue().encode()


def _as_mat(record: Record, name: str) -> bytes:
    from scipy.io import savemat

    variables = {
        key: value if isinstance(value, str) else np.array(value, float)
        for key, value in _settings(record).items()
        if key != "no_safe_design"
    }
    variables |= {key: np.array([beam[key] for beam in record["beams"]], float) for key in record["beams"][0]}
    failures = [
        [failure[key] for key in ("theta_deg", "phi_deg", "lowest_limit_dbm", "proven")]
        for failure in record["no_safe_design"]
    ]
    variables["no_safe_design"] = np.array(failures, float).reshape(-1, 4)
    file = io.BytesIO()
    savemat(file, variables, oned_as="column")
    return file.getvalue()


def _as_header(record: Record, name: str) -> bytes:
    prefix = re.sub(r"^(?=[^a-z])|^$", "beams_", re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_"))
    macro, beams = prefix.upper(), record["beams"]

    def table(kind: str, key: str, shape: str, rows: list[Any]) -> str:
        lines = (f"    {{{', '.join(map(str, row))}}}," if isinstance(row, list) else f"    {row}," for row in rows)
        return "\n".join([f"static const {kind} {prefix}_{key}{shape} = {{", *lines, "};\n"])

    each_beam, each_element = f"[{macro}_BEAM_COUNT]", f"[{macro}_TX_COUNT]"
    parts = [
        "/* A beam table from fdbf. `fdbf verify` reads the settings below and the table of codes.",
        f"   settings: {json.dumps(_settings(record))} */",
        f"#ifndef {macro}_H\n#define {macro}_H\n\n#include <stdint.h>\n",
        f"#define {macro}_BEAM_COUNT {len(beams)}",
        f"#define {macro}_TX_COUNT {len(record['tx_ports'])}",
        f"#define {macro}_BITS {record['bits']}\n",
        table("uint32_t", "tx_ports", each_element, record["tx_ports"]),
        table("uint8_t", "codes", each_beam + each_element, [beam["codes"] for beam in beams]),
        table("float", "phases_deg", each_beam + each_element, [beam["phases_deg"] for beam in beams]),
        *(table("float", figure, each_beam, [f"{beam[figure]:.6f}f" for beam in beams]) for figure in BEAM_FIGURES),
        "#endif\n",
    ]
    return "\n".join(parts).encode()


_WRITERS: dict[str, Callable[[Record, str], bytes]] = {
    ".csv": _as_csv,
    ".json": _as_json,
    ".mat": _as_mat,
    ".h": _as_header,
}
