"""Trainers and learners whose side effects would disturb any process that they shared."""

import argparse
import atexit
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import stateful
import threadpoolctl
from plain import Always

LOCK = multiprocessing.Lock()


def call_exit(task):
    sys.exit(0)


def crash(task):
    (task.folder / "weights.txt").write_text("partial")
    os._exit(3)


def keep_state(task):
    stateful.CALLS.append(task.seed)
    return Always(len(stateful.CALLS))


def write_outputs(task):
    print("the loss falls")
    warnings.warn("the loss is large", stacklevel=1)
    (task.folder / "weights.txt").write_text(f"{task.seed} {task.run_id} {task.folder}")
    if sys.platform != "win32":
        (task.folder / "latest").symlink_to("weights.txt")
    atexit.register((task.folder / "exit.txt").write_text, "exited")
    return Always(2)


def count_threads(task):
    return Always(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))


def read_column(observation):
    return observation[:, 999]


def raise_in_helper(task):
    return read_column(task.vector_env(2).reset()[0])


def parse_arguments(task):
    parser = argparse.ArgumentParser()
    parser.add_argument("--action", type=int, default=2)
    return Always(parser.parse_args().action)


def debug(task):
    action = 1
    breakpoint()
    return Always(action)


def record_pid_and_sleep(directory):
    Path(directory, f"{os.getpid()}.pid").touch()
    time.sleep(600)


def start_workers(task):
    (task.folder / "weights.txt").write_text("trained")
    (task.folder / f"{os.getpid()}.pid").touch()
    with ProcessPoolExecutor(2) as executor:
        list(executor.map(record_pid_and_sleep, [task.folder] * 2))


def reload_best_model(task, path="best.npy", peer_count=1):
    path = path.format(folder=task.folder, run_id=task.run_id)
    np.save(path, 1 + task.seed % 4)
    Path(f"{task.run_id}.saved").touch()
    while len(list(Path().glob("*.saved"))) < peer_count:
        time.sleep(0.01)
    return Always(int(np.load(path)))


def learn_with_state(env, episodes, seed):
    stateful.CALLS.append(seed)
    for _ in range(episodes):
        env.reset()
        while not env.step(len(stateful.CALLS))[2]:
            pass
