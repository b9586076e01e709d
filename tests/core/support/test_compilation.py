"""The cache is tried on a copy of the package, in processes of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dsr_gym
from dsr_gym.support.kernels.compile_notice import NOTICE

PROBE = """
from dsr_gym.support.kernels.compilation import kernel
from dsr_gym.callee import answer

@kernel
def ask():
    return answer()
"""
CALLEE = """
from dsr_gym.support.kernels.compilation import kernel

@kernel
def answer():
    return {}
"""
ASK = "from dsr_gym.probe import ask; print(ask(), 'cached' if ask.stats.cache_hits else 'compiled')"


@pytest.fixture
def install(tmp_path):
    package = shutil.copytree(Path(dsr_gym.__file__).parent, tmp_path / "dsr_gym")
    (package / "probe.py").write_text(PROBE)
    (package / "callee.py").write_text(CALLEE.format(1))
    return tmp_path


def run(install, program=ASK, **environment):
    folders = {"XDG_CACHE_HOME": str(install / "cache"), "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-B", "-c", program]
    done = subprocess.run(command, cwd=install, env=os.environ | folders | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.slow
def test_an_edit_to_a_kernel_in_another_file_takes_effect(install):
    assert [run(install), run(install)] == ["1 compiled", "1 cached"]
    (install / "dsr_gym/callee.py").write_text(CALLEE.format(2))
    assert [run(install), run(install)] == ["2 compiled", "2 cached"]
    assert not list((install / "dsr_gym").rglob("*.nbc"))


@pytest.mark.slow
def test_an_edit_during_a_run_leaves_nothing_under_the_old_sources(install):
    edit = f"import dsr_gym; open('dsr_gym/callee.py', 'w').write({CALLEE.format(2)!r}); "
    assert run(install, edit + ASK) == "2 compiled"
    (install / "dsr_gym/callee.py").write_text(CALLEE.format(1))
    assert run(install) == "1 compiled"


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("damage", [lambda content: b"", flip_a_bit], ids=["emptied", "one bit"])
def test_a_damaged_cache_is_rebuilt(install, damage):
    run(install)
    for file in (install / "cache").rglob("*.nbc"):
        file.write_bytes(damage(file.read_bytes()))
    assert [run(install), run(install)] == ["1 compiled", "1 cached"]


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_skipped(install):
    # Root may write anywhere, but nobody can make a folder where a file is.
    (install / "cache").touch()
    assert [run(install), run(install)] == ["1 compiled", "1 compiled"]


@pytest.mark.slow
def test_only_the_latest_folders_are_kept_and_only_ours_are_removed(install):
    root = install / "chosen/dsr-gym"
    files = ["notes/mine.txt", "0.1.0/dsr_gym/old.nbc", *(f"{age}/old.nbc" for age in "abcd")]
    for time, name in enumerate(files):
        (root / name).parent.mkdir(parents=True)
        (root / name).touch()
        os.utime(root / Path(name).parts[0], (time, time))
    run(install, NUMBA_CACHE_DIR=str(root.parent))
    (newest,) = {folder.name for folder in root.iterdir()} - {"notes", "b", "c", "d"}
    assert len(list(root.iterdir())) == 5
    assert list((root / newest).glob("ask-*.nbc"))


@pytest.mark.slow
def test_ctrl_c_inside_the_compiler_is_not_lost(install):
    """Python drops an exception that is raised in a destructor, and llvmlite runs many."""
    program = """
import signal
from numba.core import event
from dsr_gym.probe import ask

class Doomed:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

class Listener(event.Listener):
    def on_start(self, event):
        Doomed()
    def on_end(self, event):
        pass

signal.signal(signal.SIGINT, signal.default_int_handler)
event.register("numba:compile", Listener())
try:
    ask()
except KeyboardInterrupt:
    print("interrupted", signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""
    assert run(install, program) == "interrupted True"


@pytest.mark.slow
def test_a_terminal_is_told_what_the_wait_is_and_only_when_there_is_one(install):
    on_a_terminal = "import sys; sys.stderr = sys.stdout; sys.stdout.isatty = lambda: True; " + ASK
    assert run(install, on_a_terminal) == f"dsr-gym: {NOTICE}\n1 compiled"
    assert run(install, on_a_terminal) == "1 cached"
    assert run(install, "import sys; sys.stderr = sys.stdout; " + ASK, NUMBA_CACHE_DIR="other") == "1 compiled"


@pytest.mark.slow
@pytest.mark.parametrize("enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was(install, enabled):
    program = f"import gc; {enabled} or gc.disable(); from dsr_gym.probe import ask; ask(); print(gc.isenabled())"
    assert run(install, program) == str(enabled)


@pytest.mark.slow
def test_code_that_was_optimised_less_is_not_reused(install):
    assert [run(install, NUMBA_OPT="0"), run(install), run(install)] == ["1 compiled", "1 compiled", "1 cached"]


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("method", ["_reduce", "_rebuild"])
def test_without_a_private_method_of_numbas_a_kernel_is_compiled_each_time(install, method):
    program = f"from numba.core.compiler import CompileResult; del CompileResult.{method}; {ASK}"
    assert [run(install, program), run(install, program)] == ["1 compiled", "1 compiled"]


@pytest.mark.slow
@pytest.mark.thorough
def test_without_numbas_undocumented_options_an_episode_is_the_same(install):
    episode = """
import dsr_gym
env = dsr_gym.DSREnv()
env.reset(seed=0)
print([env.step(1)[1] for _ in range(40)])
"""
    dropping = """
from numba.core import cpu
del cpu._options_mixin._nrt, cpu._options_mixin.no_rewrites, cpu._options_mixin.forceinline
"""
    env = dsr_gym.DSREnv()
    env.reset(seed=0)
    assert run(install, dropping + episode) == str([env.step(1)[1] for _ in range(40)])
