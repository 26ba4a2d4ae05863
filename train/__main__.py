"""The `fdbf-train` command."""

from fdbf.cli.console import reporting
from fdbf.errors import needs_extra


def main() -> None:
    """Start the Hydra app, or say how to install what it needs."""
    with reporting(), needs_extra("train"):
        from train.app import run
    run()


if __name__ == "__main__":
    main()
