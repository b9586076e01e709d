"""A trainer that leaves the closing of its log to the interpreter's shutdown."""

from plain import Always

LOG_FILE = open("trainer.log", "a")  # noqa: SIM115


def train(task):
    LOG_FILE.write("trained\n")
    return Always(1)
