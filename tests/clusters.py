"""A Dask cluster on this machine."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager

from distributed import Client


def find_free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def start_cluster(worker_count, thread_count=1, variables=None):
    """Yield the address, and the processes of the scheduler and the workers, which cannot import the tests."""
    port = find_free_port()
    address = f"tcp://127.0.0.1:{port}"
    options = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    commands = [["dask_scheduler", f"--port={port}", *options]]
    commands += [["dask_worker", address, f"--nthreads={thread_count}", "--no-nanny", *options]] * worker_count
    environment = os.environ | (variables or {})
    with ExitStack() as stack:
        directory = stack.enter_context(tempfile.TemporaryDirectory())
        processes = []
        for module, *arguments in commands:
            command = [sys.executable, "-m", f"distributed.cli.{module}", *arguments]
            processes.append(stack.enter_context(subprocess.Popen(command, cwd=directory, env=environment)))
            stack.callback(processes[-1].kill)
        with Client(address, timeout=60) as client:
            client.wait_for_workers(worker_count, timeout=60)
        yield address, processes
