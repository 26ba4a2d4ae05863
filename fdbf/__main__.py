"""Run the `fdbf` command as `python -m fdbf`."""

from fdbf.cli import main

main()
