"""Instruments as their last user left them."""

import socket

import numpy as np

from fdbf.bench import open_bench
from fdbf.bench.description import read_bench
from fdbf.bench.driving import quiet_source
from tests.bench.test_driving import BELIEVED, PROBES


def sizes(readings):
    return np.abs(readings) if np.iscomplexobj(readings) else 10 ** (readings / 20)


def read_probes(path, array=BELIEVED):
    with open_bench(path, array) as read:
        return sizes(read(PROBES))


def test_commands_do_not_wait_for_acknowledgements(rack, describe, tmp_path):
    with quiet_source(read_bench(tmp_path / describe())) as source:
        resource = source._resource
        connection = resource.visalib.sessions[resource.session].interface
        assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
