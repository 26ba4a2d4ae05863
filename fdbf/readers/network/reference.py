"""Reference impedances: S from Y or Z, and S at the impedances that the amplifiers present."""

from pathlib import Path

import numpy as np

from fdbf.readers.contents import Contents
from fdbf.readers.ports.matching import name_ports
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.input_errors import InputError, warn

STANDARD_OHMS = 50.0
# Impedances this close, relatively, reflect less than −66 dB at each other.
_SAME_OHMS = 1e-3
_GROUPS_SHOWN = 8


def scattering(path: Path, values: Complexes, parameter: str, ohms: Reals) -> Complexes:
    """S at each port's resistance, from the parameter "y" in siemens or "z" in ohms."""
    root = np.sqrt(ohms)
    identity = np.eye(ohms.size)
    values = values * np.outer(root, root) ** (1 if parameter == "y" else -1)
    try:
        return np.linalg.solve(values + identity, values - identity) * (1 if parameter == "z" else -1)
    except np.linalg.LinAlgError as error:
        raise InputError(f"{path}: its {parameter.upper()}-parameters have no S-parameters. Export S.") from error


def at_reference(contents: Contents, wanted: tuple[float, ...] | None, is_network: bool) -> Complexes:
    """The matrices at the wanted resistances. With none they stay as they are, with a warning unless at 50 ohms."""
    path = contents.path
    held = contents.reference_ohms
    port_count = contents.matrices.shape[1]
    if wanted is None:
        if held is not None and not np.allclose(held, STANDARD_OHMS, _SAME_OHMS, 0):
            warn(
                f"{path} has a reference impedance of {describe_ohms(held)}, and its values were used as they are. "
                "Designs hold only for amplifiers of that impedance. Set reference_ohms to what yours present, such "
                "as 50, to renormalise."
            )
        return contents.matrices
    if min(wanted) <= 0:
        raise InputError("reference_ohms must be positive, such as 50.")
    if held is not None and len(wanted) == 1 and np.allclose(held, wanted, 1e-9, 0):
        return contents.matrices
    if not is_network:
        raise InputError(
            f"{path} holds H alone, but renormalising to reference_ohms needs the S-matrix of all ports. Export that, "
            "or export H at the right impedance and leave reference_ohms out."
        )
    if len(wanted) not in (1, port_count):
        raise InputError(
            f"reference_ohms has {len(wanted)} values, but {path} has {port_count} ports. Give one, or one for each."
        )
    if held is None:
        warn(f"{path} does not give its reference impedance, so its values were taken to be at 50 ohms.")
        held = np.full((len(contents.matrices), port_count), STANDARD_OHMS, complex)
    if held.shape[1] == port_count and np.allclose(held, wanted, 1e-9, 0):
        return contents.matrices
    return _renormalised(contents, held, np.broadcast_to(wanted, (len(held), port_count)))


def _renormalised(contents: Contents, held: Complexes, wanted: Reals) -> Complexes:
    from skrf.network import renormalize_s

    path = contents.path
    if contents.given is not None and not contents.given.all():
        row, column = np.argwhere(~contents.given)[0] + 1
        raise InputError(
            f"{path} holds an incomplete S-matrix, without S({row},{column}), but renormalising to reference_ohms "
            "needs every entry. Export them all, or export at the right impedance and leave reference_ohms out."
        )
    if not (np.isfinite(held).all() and held.all()):
        raise InputError(
            f"{path} does not give one impedance for each port at this frequency, so it cannot be renormalised to "
            "reference_ohms. Export it renormalised."
        )
    try:
        return renormalize_s(contents.matrices, held, wanted, "power", contents.wave_definition)
    except np.linalg.LinAlgError as error:
        raise InputError(f"{path} has no S-parameters at these reference_ohms. Is it passive?") from error


def describe_ohms(ohms: Complexes) -> str:
    """Impedances of shape (F, ports) in a few words: by port if that is short, and else as a range."""
    if not np.isfinite(ohms).all():
        return "no one known value for each port"
    groups: dict[str, list[int]] = {}
    for port, value in enumerate(ohms[0], 1):
        is_real = abs(value.imag) <= _SAME_OHMS * abs(value)
        groups.setdefault(f"{value.real if is_real else value:.4g} ohms", []).append(port)
    is_steady = np.allclose(ohms, ohms[0], _SAME_OHMS, 0)
    if is_steady and len(groups) == 1:
        return next(iter(groups))
    if is_steady and len(groups) <= _GROUPS_SHOWN:
        return ", ".join(f"{text} ({name_ports(p)})" for text, p in groups.items())
    sizes = np.abs(ohms)
    is_complex = np.any(np.abs(ohms.imag) > _SAME_OHMS * np.abs(ohms))
    span = f"{sizes.min():.4g} to {sizes.max():.4g} ohms{' in magnitude' if is_complex else ''}"
    return f"{span}, varying with {'the port' if is_steady else 'frequency'}"
