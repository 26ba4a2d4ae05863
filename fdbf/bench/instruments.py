"""A source or a receiver that speaks SCPI, through PyVISA."""

from contextlib import suppress
from typing import Any

from fdbf.bench.description import Connection
from fdbf.errors import FdbfError, needs_extra

# A source that sets a level further than this from the one that was asked has reached the end of its range.
_SAME_POWER_DB = 0.02


class InstrumentError(FdbfError):
    """An instrument or a chip did not answer, or did not do as it was told."""


class Instrument:
    """One connection. Each step is a list of commands, and those with a question mark are answered."""

    def __init__(self, connection: Connection) -> None:
        self.connection, self._resource = connection, self._opened(connection)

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
            # Else each command that has no answer holds the next one back for tens of milliseconds.
            with suppress(Exception):
                resource.set_visa_attribute(pyvisa.constants.VI_ATTR_TCPIP_NODELAY, True)
        except Exception as error:
            raise InstrumentError(f"{connection.title} cannot be reached: {error}") from error
        return resource

    def run(self, step: str, **values: float) -> str:
        """Send a step's commands, and return the last answer."""
        answer = ""
        for command in self.connection.commands[step]:
            for name, value in values.items():
                command = command.replace(f"{{{name}}}", f"{value:.12g}")
            try:
                self._resource.write(command)
                answer = self._resource.read().strip() if "?" in command else answer
            except Exception as error:
                is_late = getattr(error, "abbreviation", "") == "VI_ERROR_TMO"
                fault = f"did not answer within {self.connection.timeout_s:g} s" if is_late else f"failed ({error})"
                raise InstrumentError(f"{self.connection.title} {fault}, at '{command}'.") from error
        return answer

    def numbers(self, step: str, count: int, **values: float) -> list[float]:
        """`run`, for an answer of so many numbers."""
        answer = self.run(step, **values)
        with suppress(ValueError):
            if len(numbers := [float(part) for part in answer.split(",")]) == count:
                return numbers
        raise InstrumentError(f"{self.connection.title} answered '{answer[:60]}' to {step}, and not {count} number(s).")

    def check_errors(self) -> None:
        """An instrument passes over a command that it does not know, and says so only when it is asked."""
        if (answer := self.run("errors")) and answer.partition(",")[0].strip("+0 "):
            raise InstrumentError(f"{self.connection.title} reports {answer[:120]}. Check its commands.")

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

    def turn_off(self) -> None:
        """Turn the output off, and see that it is. A fault may leave the connection out of step, so try a new one."""
        with suppress(InstrumentError):
            if self.run("turn_off").upper() in ("0", "+0", "OFF"):
                return
        self.close()
        try:
            self._resource = self._opened(self.connection)
            if (answer := self.run("turn_off")).upper() not in ("0", "+0", "OFF"):
                raise InstrumentError(f"{self.connection.title} answered '{answer[:60]}' when it was turned off.")
        except InstrumentError as error:
            raise InstrumentError(f"{error} THE SOURCE MAY STILL BE ON. Turn it off by hand.") from error

    def close(self) -> None:
        """Let go of the connection, whatever its state."""
        with suppress(Exception):
            self._resource.close()
