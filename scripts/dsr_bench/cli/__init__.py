"""The `dsr` command: the options and the output of each subcommand."""

from dsr_bench.cli.application import app, main

__all__ = ["app", "main"]
