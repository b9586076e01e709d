import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import dsr_gym
from example_logs import simulate


def run_python(program, **options):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, **options)


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        (["leaderboard", "bistro"], "did you mean 'bistros'"),
        (["leaderboard", "--policy", "gredy"], "did you mean 'greedy'"),
        (["leaderboard", "--policy", "absent:make"], "cannot import absent"),
        (["leaderboard", "--policy", "."], "it has no run.json"),
        (["leaderboard", "--episodes", "1"], "episodes must be"),
        (["leaderboard", "--episodes", "many"], "--episodes"),
        (["leaderboard", "--seed", "-1"], "seed must be"),
        (["leaderboard", "--jobs", "0"], "jobs must be"),
        (["leaderboard", "--polcy", "greedy"], "--policy"),
        (["leaderbord"], "leaderbord"),
        (["train"], "name a scenario"),
        (["fit", "absent.csv", "--out", "a.json"], "absent.csv: cannot be read"),
        (["fit", "absent.csv"], "--out"),
        (["watch", "bistros", "--out", "a.png"], ".gif"),
    ],
)
def test_usage_error_prints_one_line_and_exits_with_2(dsr, arguments, expected_message):
    dsr(*arguments).assert_mistake(expected_message)


def test_scenarios_lists_shows_and_saves(dsr):
    listing = dsr("scenarios").out
    assert all(name in listing for name in dsr_gym.scenario_names())
    assert [name in dsr("scenarios", "herding").out for name in ("pop-ups", "bistros")] == [True, False]
    assert "Guedj and Avishai Mandelbaum" in dsr("scenarios", "call-centre", "--out", "copy.json").out
    assert dsr_gym.load_scenario("copy.json") == dsr_gym.load_scenario("call-centre")


@pytest.mark.slow
def test_import_and_help_load_no_heavy_library():
    program = (
        "import atexit, sys, dsr_gym, dsr_baselines, dsr_bench.cli\n"
        "atexit.register(lambda: print({'torch', 'matplotlib', 'pandas', 'distributed'} & set(sys.modules)))\n"
        "dsr_bench.cli.main(['--help'])"
    )
    printed = run_python(program).stdout
    assert "leaderboard" in printed
    assert printed.endswith("set()\n")


def test_help_imports_neither_numpy_nor_dsr_gym():
    program = (
        "import atexit, sys, dsr_bench.cli\n"
        "atexit.register(lambda: print({'numpy', 'dsr_gym'} & set(sys.modules)))\n"
        "dsr_bench.cli.main(['--help'])"
    )
    printed = run_python(program).stdout
    assert "leaderboard" in printed
    assert printed.endswith("set()\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("torch", ["train", "bistros"], "train"),
        ("distributed", ["leaderboard", "--scheduler=tcp://127.0.0.1:1"], "cluster"),
    ],
)
def test_missing_extra_prints_install_command(module, arguments, extra, tmp_path):
    outcome = run_python(
        f"import sys, dsr_bench.cli; sys.modules[{module!r}] = None; dsr_bench.cli.main({arguments})", cwd=tmp_path
    )
    (line,) = outcome.stderr.splitlines()
    assert outcome.returncode == 2
    assert f'pip install ".[{extra}]"' in line


def test_eof_error_is_not_reported_as_interrupt(dsr, monkeypatch):
    monkeypatch.setattr("dsr_gym.scenario.lookup.load_scenarios", lambda _: pickle.loads(b""))
    outcome = dsr("scenarios")
    assert (outcome.status, outcome.err.strip()) == (2, "error: a file or a connection ended early: Ran out of input")


def test_replaced_scenario_files_are_backed_up(dsr):
    names = ["bistros", "clinics", "fleet"]
    assert [dsr("scenarios", name, "--out=a.json").status for name in names] == [0, 0, 0]
    assert [dsr_gym.load_scenario(f"a{suffix}.json").name for suffix in (".previous", ".previous-2", "")] == names


@pytest.mark.slow
def test_only_generated_images_are_replaced(dsr):
    simulate(dsr_gym.load_scenario("bistros"), 5).to_csv("log.csv", index=False)
    for name in ("mine.gif", "a.joining.png"):
        Path(name).write_text("mine")
    dsr("watch", "--out=mine.gif").assert_mistake("mine.gif", "another --out")
    for _ in range(2):
        assert dsr("watch", "--frames=2", "--out=ours.gif").status == 0
        assert "a.joining-2.png" in dsr("fit", "log.csv", "--period=60", "--out=a.json").out
    assert Path("mine.gif").read_text() == Path("a.joining.png").read_text() == "mine"
