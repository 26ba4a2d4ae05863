"""A source or a receiver that speaks SCPI, through PyVISA."""

import logging
import math
import socket
from contextlib import suppress
from typing import Any, NamedTuple

from fdbf.bench.description import Connection
from fdbf.errors import FdbfError, needs_extra
from fdbf.support.input_errors import warn

# A source that sets a level further than this from the one that was asked has reached the end of its range.
_SAME_POWER_DB = 0.02
# Both tries to turn a source off must end before a command that got a signal gives up.
_OFF_S = 2.0
# The bit of a PNA's hardware status that says its source is unlevelled.
_UNLEVELLED = 4
# SCPI marks an overload or a missing value with numbers near 10³⁸.
_LEAST_MARK = 1e30


class InstrumentError(FdbfError):
    """An instrument or a chip did not answer, or did not do as it was told."""


class Disobeyed(InstrumentError):
    """An instrument passed over a command, so what it has read since it was last asked may be wrong."""


class Leftover(NamedTuple):
    """A setting that the instrument's last user left, by its SCPI header."""

    header: str
    held: str
    wanted: str

    def __str__(self) -> str:
        return f"{self.header} from {self.held} to {self.wanted}"


class Instrument:
    """One connection. Each step is a list of commands, and those with a question mark are answered."""

    def __init__(self, connection: Connection) -> None:
        self.connection, self._resource, self._timeout_s = connection, self._opened(connection), connection.timeout_s

    @staticmethod
    def _opened(connection: Connection) -> Any:
        with needs_extra("bench"):
            import pyvisa
        milliseconds = round(1000 * connection.timeout_s)
        try:
            resource: Any = pyvisa.ResourceManager(connection.visa_library).open_resource(
                connection.address, open_timeout=milliseconds, timeout=milliseconds
            )
            resource.read_termination = resource.write_termination = "\n"
            _send_without_delay(resource)
        except Exception as error:
            raise InstrumentError(f"{connection.title} cannot be reached: {error}") from error
        return resource

    def run(self, step: str, **values: float) -> str:
        """Send a step's commands, and return the last answer."""
        answer = ""
        for command in self.connection.commands[step]:
            for name, value in values.items():
                command = command.replace(f"{{{name}}}", f"{value:.12g}")
            answer = self.send(command) or answer
        return answer

    def send(self, command: str) -> str:
        """Send one command, and return its answer if it is a query."""
        timeout_s = self.connection.timeout_s
        try:
            if self._timeout_s != timeout_s:
                self._resource.timeout = 1000 * timeout_s
                self._timeout_s = timeout_s
            self._resource.write(command)
            return str(self._resource.read()).strip() if "?" in command else ""
        except Exception as error:
            is_late = getattr(error, "abbreviation", "") == "VI_ERROR_TMO"
            fault = f"did not answer within {timeout_s:g} s" if is_late else f"failed ({error})"
            raise InstrumentError(f"{self.connection.title} {fault}, at '{command}'.") from error

    def leftovers(self) -> list[Leftover]:
        """The settings that are not as they must be. This only asks."""
        found = []
        for command in self.connection.commands["settings"]:
            header, _, wanted = command.partition(" ")
            held = self.send(f"{header}?")
            if _values_in(held) != _values_in(wanted):
                found.append(Leftover(header=header, held=held, wanted=wanted))
        return found

    def set_up(self) -> None:
        """Run the setup, put any leftover settings right, and tell the user which they were."""
        self.run("setup")
        leftovers = self.leftovers()
        for leftover in leftovers:
            self.send(f"{leftover.header} {leftover.wanted}")
        if not leftovers:
            return
        if kept := self.leftovers():
            raise Disobeyed(f"{self.connection.title} did not change {kept[0]}.")
        warn(f"{self.connection.title} had other settings, and fdbf changed {'; '.join(map(str, leftovers))}.")

    def numbers(self, step: str, count: int, **values: float) -> list[float]:
        """`run`, for an answer of so many numbers."""
        answer = self.run(step, **values)
        with suppress(ValueError):
            if len(numbers := [float(part) for part in answer.split(",")]) == count:
                return [number if abs(number) < _LEAST_MARK else math.nan for number in numbers]
        raise InstrumentError(f"{self.connection.title} answered '{answer[:60]}' to {step}, and not {count} number(s).")

    def check_errors(self) -> None:
        """An instrument passes over a command that it does not know, and says so only when it is asked."""
        if (answer := self.run("errors")) and answer.partition(",")[0].strip("+0 "):
            raise Disobeyed(f"{self.connection.title} reports {answer[:120]}. Check its commands.")

    def set_power(self, p_tx_dbm: float) -> float:
        """Make the unit transmit this much, and return the source's own level in dBm."""
        wanted = round(p_tx_dbm - self.connection.gain_db, 3)
        if not abs((level := self.numbers("power", 1, dbm=wanted)[0]) - wanted) <= _SAME_POWER_DB:
            remedy = "Pad its output" if level > wanted else "Lower the transmit power, or amplify its output"
            raise InstrumentError(
                f"{self.connection.title} was asked for {wanted:g} dBm, and set {level:g}. {remedy}, and give the "
                "source's gain_db to match."
            )
        return level

    def check_levelled(self) -> None:
        """A PNA accepts a level that it cannot give, and a ratio then makes every reading too high."""
        if not self.connection.commands["levelling"]:
            return
        status = self.numbers("levelling", 1)[0]
        if math.isnan(status):
            raise Disobeyed(f"{self.connection.title} gave no status for levelling. Check its commands.")
        if int(status) & _UNLEVELLED:
            raise Disobeyed(
                f"{self.connection.title} is unlevelled: it cannot give the level that it accepted. Change the "
                "transmit power or the source's attenuator, or amplify or pad it and give its gain_db to match."
            )

    def turn_off(self) -> None:
        """Turn the output off, and see that it is. A fault may leave the connection out of step, so try a new one."""
        usual, self.connection = (
            self.connection,
            self.connection._replace(timeout_s=min(self.connection.timeout_s, _OFF_S)),
        )
        try:
            with suppress(InstrumentError):
                if self._is_turned_off():
                    return
            self.close()
            self._resource = self._opened(self.connection)
            if not self._is_turned_off():
                raise InstrumentError(f"{self.connection.title} did not turn its output off.")
        except InstrumentError as error:
            # An error is not shown if a signal is already ending the command.
            logging.getLogger(__name__).critical("THE SOURCE MAY STILL BE ON. Turn it off by hand. %s", error)
            raise
        finally:
            self.connection = usual

    def _is_turned_off(self) -> bool:
        return self.run("turn_off").upper() in ("0", "+0", "OFF")

    def close(self) -> None:
        """Let go of the connection, whatever its state."""
        with suppress(Exception):
            self._resource.close()


def _send_without_delay(resource: Any) -> None:
    """Else each command that has no answer holds the next one back for tens of milliseconds."""
    # A vendor's VISA does this by default. pyvisa-py does not, and refuses VISA's attribute for it.
    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    connection = getattr(session, "interface", None)
    if isinstance(connection, socket.socket):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _values_in(text: str) -> list[float | str]:
    """So that +0.0E+000, 0 and OFF compare equal."""
    values: list[float | str] = []
    for part in text.upper().replace(" ", "").split(","):
        try:
            values.append(float({"ON": "1", "OFF": "0"}.get(part, part)))
        except ValueError:
            values.append(part)
    return values
