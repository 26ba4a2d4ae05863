"""Servers on loopback that stand in front of a simulated unit, and parse what they are sent as the real ones do."""

import re
import socketserver
import threading
from contextlib import suppress

import numpy as np

import fdbf
from fdbf.unit import Probes

STEP_DEG, SOURCE_GAIN_DB, RECEIVER_GAIN_DB = 2.8125, 30, 12
# Every register gives an amplitude in proportion to its low seven bits, and 23 dB less without its top bit.
_REGISTERS = np.arange(256)
AMPLITUDES = (_REGISTERS % 128 + 1) / 128 * np.where(_REGISTERS < 128, 10 ** (-23 / 20), 1)
# A PNA's slope has a switch, and a ZNB's has none.
PRESET = {
    "SOUR:POW:SLOP": "0",
    "SOUR:POW:SLOP:STAT": "0",
    "SOUR:POW:OFFS": "0,CPAD",
    "SENS:AVER": "0",
    "SENS:AVER:MODE": "SWE",
    "SENS:AVER:COUN": "+1",
    "SENS:SWE:COUN": "1",
}
_CHANNEL_ATTRIBUTES = ("attenuation", "beam_pos_save", "hardwaregain", "phase")
_DTD = """<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [<!ELEMENT context (device)*>
<!ELEMENT device (channel | attribute)*><!ELEMENT channel (attribute)*><!ELEMENT attribute EMPTY>
<!ATTLIST context name CDATA #REQUIRED><!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED label CDATA #IMPLIED>
<!ATTLIST channel id CDATA #REQUIRED type (input|output) #REQUIRED>
<!ATTLIST attribute name CDATA #REQUIRED filename CDATA #IMPLIED>]>"""


class Server(socketserver.ThreadingTCPServer):
    """Gives each line to `answer`, with the stream in case it announces more. Acknowledgements are delayed."""

    daemon_threads = True

    def __init__(self, answer):
        class Handler(socketserver.StreamRequestHandler):
            disable_nagle_algorithm = True

            def handle(self):
                with suppress(ConnectionError):
                    for line in self.rfile:
                        if (reply := answer(line.decode().strip(), self.rfile)) is not None:
                            self.wfile.write(f"{reply}\n".encode())

        super().__init__(("127.0.0.1", 0), Handler)
        self.port = self.server_address[1]
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()


def phase_code(whole, millionths):
    """The driver looks only at the two phases round the whole degrees, and never wraps past the last."""
    whole %= 360
    above = next((code for code in range(127) if int(code * STEP_DEG) > whole), 127)
    return above - ((whole + millionths / 1e6) / STEP_DEG < above - 0.5)


class Board:
    """ADAR1000s behind the IIO daemon. A setting is (gain register, phase code), by side, and by channel over all."""

    def __init__(self, chip_count, on_latch=lambda: None):
        self.labels, self._on_latch = [f"chip{number}" for number in range(chip_count)], on_latch
        self.written, self.latched = (np.zeros((2, 4 * chip_count, 2), int) for _ in range(2))
        self.memory = np.zeros((2, 121, 4 * chip_count, 2), int)
        self.uses_memory, self._saved = [True] * chip_count, ""

    def save(self, side, channel, text):
        """Each field is read by "%d.%d", and fills as many places as it has numbers."""
        beam, *fields = text.split(",")
        numbers = [int(part) for field in fields for part in field.split(".")]
        bypassed, gain, whole, millionths = [*numbers, 0][:4]
        self.memory[side, int(beam), channel] = gain % 256 | 128 * bool(bypassed), phase_code(whole, millionths)
        self._saved = f"{int(beam)}, {bypassed}, {gain}, {whole}.{millionths:06}"

    def __call__(self, line, stream):
        verb, *words = line.split() or [""]
        if verb == "PRINT":
            return f"{len(text := self._context())}\n{text}"
        if verb == "READ":
            return f"{len(self._saved) + 1}\n{self._saved}\0"
        if verb == "WRITE":
            self._write(int(words[0][-1]), *words[1:-1], text=stream.read(int(words[-1])).decode().strip("\0"))
            return words[-1]
        return {"VERSION": "0.24.0000000", "TIMEOUT": 0, "": None, "EXIT": None}.get(verb, -22)

    def _write(self, chip, *names, text):
        own = slice(4 * chip, 4 * chip + 4)
        if names == ("beam_mem_enable",):
            self.uses_memory[chip] = bool(int(text))
        elif len(names) == 1:
            side = int(names[0] == "rx_load_spi")
            self.latched[side, own] = self.memory[side, 0, own] if self.uses_memory[chip] else self.written[side, own]
            self._on_latch()
        else:
            side, channel = int(names[0] == "INPUT"), 4 * chip + int(names[1][-1])
            setting, (whole, _, decimals) = self.written[side, channel], text.partition(".")
            if names[2] == "beam_pos_save":
                self.save(side, channel, text)
            elif names[2] == "phase":
                setting[1] = phase_code(int(whole), int(decimals.ljust(6, "0")[:6]))
            elif names[2] == "hardwaregain":
                setting[0] = setting[0] & 128 | int(whole) & 127
            else:
                setting[0] = setting[0] & 127 | 128 * int(text)

    def _context(self):
        def attributes(*names):
            return "".join(f'<attribute name="{name}"/>' for name in names)

        channels = "".join(
            f'<channel id="voltage{number}" type="{way}">{attributes(*_CHANNEL_ATTRIBUTES)}</channel>'
            for number in range(4)
            for way in ("input", "output")
        )
        body = channels + attributes("beam_mem_enable", "rx_load_spi", "tx_load_spi")
        devices = (f'<device id="iio:device{n}" label="{label}">{body}</device>' for n, label in enumerate(self.labels))
        return f'{_DTD}<context name="network">{"".join(devices)}</context>'


class Rack:
    """A unit whose transmit ports are wired in reverse, with a network analyser, or a source and a meter.

    Attributes:
        hottest_dbm: the most that any antenna has had, at any moment at which the source was on.
        hangs_after: it gives no reading past this many.
        settings: as the last user left them, in the form in which a query returns them.
        other_channel_dbm: the level of a second channel that is still sweeping, if there is one.
        levelled_dbm: a PNA accepts a higher level than this, but does not give it.
    """

    def __init__(self, design):
        chip = fdbf.States(AMPLITUDES[:, None] * np.exp(2j * np.pi * np.arange(128) / 128))
        self.unit = fdbf.SimulatedBench(design.replace(states=chip), chip=chip)
        self.is_on, self.level_dbm, self.range_dbm, self.hottest_dbm = False, 0.0, (-90, 10), -np.inf
        self.heard, self.errors, self.hangs_after, self._swept = [], [], np.inf, None
        self.settings = dict(PRESET)
        self.other_channel_dbm = None
        self.levelled_dbm = np.inf
        self._sweeps = []
        self.kind = "pna"
        self._hz = 10e9
        self._is_settling = False
        self.board = Board((design.tx_count + design.rx_count) // 4, self._watch)
        self.servers = [Server(self.board), Server(self._scpi), Server(self._generator)]

    def close(self):
        for server in self.servers:
            server.shutdown()
            server.server_close()

    def probes(self, sent, heard, p_tx_dbm):
        """From the settings of every channel. The first chips transmit, and the others receive."""
        count = self.unit.belief.tx_count
        sent, heard = sent[..., :count, :][..., ::-1, :], heard[..., count:, :]
        return Probes.of((sent[..., 0], sent[..., 1]), (heard[..., 0], heard[..., 1]), p_tx_dbm)

    def _output_dbm(self):
        has_slope = self.kind != "pna" or int(self.settings["SOUR:POW:SLOP:STAT"])
        slope_db = has_slope * float(self.settings["SOUR:POW:SLOP"]) * self._hz / 1e9
        return self.level_dbm + slope_db + float(self.settings["SOUR:POW:OFFS"].split(",")[0])

    def _now(self, level_dbm=None):
        level_dbm = min(self._output_dbm(), self.levelled_dbm) if level_dbm is None else level_dbm
        return self.probes(*self.board.latched, level_dbm + SOURCE_GAIN_DB if self.is_on else -200.0)

    def _sweep(self):
        """Sweep averaging runs on until it is cleared. A generator that is still settling gives nothing."""
        count = int(self.settings["SENS:AVER:COUN"]) if int(self.settings["SENS:AVER"]) else 1
        is_by_point = self.kind == "pna" and self.settings["SENS:AVER:MODE"] == "POIN"
        for _ in range(count if is_by_point else int(self.settings["SENS:SWE:COUN"])):
            self._sweeps.append(self.unit(self._now())[0] * 10 ** (RECEIVER_GAIN_DB / 20))
        self._sweeps = self._sweeps[-count:]
        self._swept = 1e-6 if self._is_settling else np.mean(self._sweeps)

    def _watch(self):
        if self.is_on:
            self.hottest_dbm = max(self.hottest_dbm, self.unit.antennas_dbm(self._now()).max())
        if self.is_on and self.other_channel_dbm is not None:
            self.hottest_dbm = max(self.hottest_dbm, self.unit.antennas_dbm(self._now(self.other_channel_dbm)).max())

    def _generator(self, line, stream):
        if line == "*OPC?":
            self._is_settling = False
        return self._scpi(line, stream)

    def _scpi(self, line, stream):
        self.heard.append(line)
        header, _, argument = line.partition(" ")
        if header == "OUTP":
            self.is_on = {"ON": True, "OFF": False}[argument]
            self._watch()
        elif header == "SOUR:POW":
            self.level_dbm = float(np.clip(float(argument), *self.range_dbm))
            self._watch()
        elif line in ("SENS:SWE:MODE SING", "INIT:IMM", "READ?"):
            self._sweep()
        elif header in self.settings:
            self.settings[header] = argument
        elif header == "SENS:AVER:CLE":
            self._sweeps = []
        elif line in ("SYST:CHAN:HOLD", "INIT:CONT:ALL OFF"):
            self.other_channel_dbm = None
        elif header in ("SOUR:FREQ", "SENS:FREQ:CW"):
            self._hz = float(argument)
            self._is_settling = header == "SOUR:FREQ"
        elif not re.match(r"\*|SENS:|SOUR:|CALC:|TRIG:|INIT:|UNIT:|FORM |STAT:|SYST:|OUTP", line):
            self.errors.append('-113,"Undefined header"')
        if "?" not in line or (self.unit.count > self.hangs_after and header in ("CALC:DATA?", "READ?")):
            return None
        if header[:-1] in self.settings:
            return self.settings[header[:-1]]
        if header == "*IDN?":
            return "Maker,Model,123,1.0"
        if header == "STAT:QUES:INT:HARD:COND?":
            return "+4" if self.is_on and self._output_dbm() > self.levelled_dbm else "+0"
        if header == "CALC:DATA?":
            ratio = self._swept / 10 ** (min(self._output_dbm(), self.levelled_dbm) / 20)
            return f"{ratio.real:+.9E},{ratio.imag:+.9E}"
        if header in ("READ?", "CALC:MARK1:Y?"):
            return f"{20 * np.log10(abs(self._swept)):+.4f}"
        if header == "SYST:ERR?":
            return self.errors.pop() if self.errors else '+0,"No error"'
        return {"*OPC?": "+1", "OUTP?": int(self.is_on), "SOUR:POW?": f"{self.level_dbm:+.6E}"}[header]

    def description(self, kind="pna", gains="255:143:-16"):
        """The keys of a bench.yaml, whose kind of receiver the rack then has."""
        self.kind = kind
        half, uri = len(self.board.labels) // 2, f"ip:127.0.0.1:{self.servers[0].port}"
        first, second = (f"TCPIP::127.0.0.1::{server.port}::SOCKET" for server in self.servers[1:])
        transmit = {"uri": uri, "chips": self.board.labels[:half], "wiring": f"{4 * half}-1", "chip_gains": gains}
        return {
            "beamformers": {"transmit": transmit, "receive": {"uri": uri, "chips": self.board.labels[half:]}},
            "source": {"gain_db": SOURCE_GAIN_DB} | ({} if kind in ("pna", "znb") else {"address": second}),
            "receiver": {"kind": kind, "address": first, "gain_db": RECEIVER_GAIN_DB},
            "frequency_ghz": 10,
        }
