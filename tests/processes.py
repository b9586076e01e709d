"""Running the dsr command in a process of its own."""

import os
import subprocess
import sys
import time

import psutil
import pytest

from examples import ROOT

unix_only = pytest.mark.skipif(sys.platform == "win32", reason="it needs Unix signals, fork or a pseudo-terminal")

# A shell's background job inherits an ignored SIGINT.
_PROGRAM = "import signal, dsr_bench.cli as cli; signal.signal(signal.SIGINT, signal.default_int_handler); cli.main()"


def start_dsr(*arguments, variables=None, **options):
    search_path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": search_path} | (variables or {})
    return subprocess.Popen([sys.executable, "-c", _PROGRAM, *map(str, arguments)], env=environment, **options)


def wait_until(condition, timeout=120):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
