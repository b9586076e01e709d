import re
import shlex

import pytest
import typer.main

from dsr_bench.cli import app

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_option_groups_and_no_python_types(name, dsr):
    printed = dsr(name, "--help").out
    assert not re.search(r"<\w|\bstr\b|\bOptions:", printed)
    assert printed.index("Example") < printed.index("Arguments:")
    for parameter in COMMANDS[name].params:
        assert re.fullmatch(r"[A-Z]\w* (\S+ )+\S+\.", parameter.help), parameter.name
        if parameter.param_type_name == "option":
            assert parameter.opts[0] in printed.partition(f"\n{parameter.rich_help_panel}:\n")[2].partition("\n\n")[0]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_examples_parse(name, dsr):
    examples = re.findall(rf"^    dsr {name} (.*)", dsr(name, "--help").out.replace("\\\n", ""), re.M)
    assert examples
    for example in examples:
        assert COMMANDS[name].make_context(name, shlex.split(example)).args == []


@pytest.mark.slow
def test_only_method_with_its_budget_is_unranked(dsr, tmp_path):
    (tmp_path / "idle.py").write_text("import factories\ndef train(task):\n    return factories.Always(1)")
    arguments = ["--trainer=idle:train", "--steps=200", "--episodes=20", "--compare=published", "--no-figures"]
    printed = dsr("leaderboard", "random-standard", *arguments, "--policy=random").out
    assert re.search(r"^ +200 +idle:train +\d", printed, re.M)
    assert re.search(r"^ +100,000 +1 +estimate-and-plan \[published\]", printed, re.M)
    assert "no second method has 200" in printed


def test_module_importing_missing_extra_prints_install_command(dsr, tmp_path):
    (tmp_path / "requires_sb3.py").write_text(
        "import sys\nsys.modules['stable_baselines3'] = None\nimport stable_baselines3"
    )
    outcome = dsr("leaderboard", "--trainer=requires_sb3:train")
    traceback, _, message = outcome.err.rstrip().rpartition("\n")
    assert outcome.status == 2
    assert 'requires_sb3.py", line 3' in traceback
    assert re.fullmatch(r'error: cannot import requires_sb3: .*pip install "\.\[train\]"', message)


def test_inapplicable_policies_share_one_line(dsr):
    printed = dsr("leaderboard", "pop-ups", "--policy=lpga", "--policy=qptas", "--policy=greedy", "--episodes=50").out
    (line,) = [line for line in printed.splitlines() if "lpga" in line or "qptas" in line]
    assert re.match(r"Not applicable: lpga \(.*never rise.*\); qptas \(.*never rise.*\)", line)
