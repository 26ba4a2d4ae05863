"""Real instruments and beamformer chips as a bench, from a YAML description. They need the `bench` extra."""

from fdbf.bench.driving import open_bench

__all__ = ["open_bench"]
