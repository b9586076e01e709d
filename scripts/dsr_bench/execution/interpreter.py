"""Starting a Python interpreter for a child process."""

import os
import subprocess
import sys
from collections.abc import Mapping
from typing import Any

# The time for a process's `finally` blocks after an interrupt, before it is killed.
STOP_TIMEOUT = 2.0


def start_python(argument: str, environment: Mapping[str, str], inherit_stdin: bool, **options: Any) -> Any:
    """Call `run_child` in a new Python that has this process's `sys.path`, and `argument` as `sys.argv[1]`."""
    program = f"import sys; sys.path[:] = sys.argv[2:]; from {__package__}.child_process import run_child; run_child()"
    command = [sys.executable, "-u", "-c", program, argument, *map(os.path.abspath, sys.path)]
    return subprocess.Popen(command, env=environment, stdin=None if inherit_stdin else subprocess.DEVNULL, **options)
