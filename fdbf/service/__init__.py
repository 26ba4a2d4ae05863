"""The HTTP service. It needs the `serve` extra."""

from fdbf.service.app import create_app

__all__ = ["create_app"]
