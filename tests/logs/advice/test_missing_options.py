"""A printed command runs only if nothing in it is a guess, and no option is suggested without its loss."""

import shlex
from pathlib import Path

import pandas as pd
import pytest

from dsr_gym import ScenarioError
from dsr_logs import advise, fit_log, load_advice
from examples import CASES
from other_businesses import queues

pytestmark = pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")

LOGS = CASES / "logs"
ASSUMED = {"gamma": 1.01, "join_prob": 1}


def printed_command(outcome):
    assert outcome.status == 2
    return shlex.split(outcome.err.splitlines()[-1])[1:]


def renamed(*headers, days=2, **others):
    log = queues([["a"], ["b"]], days=days).set_axis(headers, axis=1)
    log.assign(**others).to_csv("my log.csv", index=False)
    return log


@pytest.mark.parametrize("name", ["text-length", "missed-calls", "two-dates"])
def test_doubtful_columns_are_listed_and_left_to_the_user(dsr, name):
    outcome = dsr("advise", LOGS / f"{name}.csv", "--out=a")
    for header, cells in pd.read_csv(LOGS / f"{name}.csv", dtype=str).items():
        assert f"- {header!r}: {cells[0]!r}" in outcome.err
    assert "--skip-bad-rows" not in outcome.err
    assert "--one-day" not in outcome.err
    assert "<SERVICE-COLUMN>" in printed_command(outcome)
    assert dsr(*printed_command(outcome)).status == 2


@pytest.mark.slow
def test_certain_columns_give_a_command_that_reads_the_log_rightly(dsr):
    assert dsr(*printed_command(dsr("advise", LOGS / "date-as-service.csv", "--follow=0.5", "--out=a"))).status == 0
    advice = load_advice("a")
    assert (advice.days, advice.customers, advice.services, advice.follow) == (8, 240, ("1", "2", "3"), 0.5)


@pytest.mark.parametrize(
    ("headers", "others", "placeholder"),
    [
        (["Order time", "Counter", "Ready at"], {"Price": 5}, None),
        (["Order time", "Counter", "Ready at"], {"Site": lambda log: log.index % 2}, "<SERVICE-COLUMN>"),
        (["Order time", "Counter", "Ready at"], {"Seated": lambda log: log["Ready at"]}, "<ARRIVED-COLUMN>"),
        (["Order time", "Mood", "Ready at"], {}, "<SERVICE-COLUMN>"),
        (["Start", "Counter", "End"], {}, "<ARRIVED-COLUMN>"),
        (["Arrival", "Till", "End"], {"End": lambda log: log.End.mask(log.index == 3, log.End.min())}, "<OPTION>"),
        (
            ["Arrival", "Till", "End"],
            {name: lambda log, name=name: log[name].dt.time for name in ("Arrival", "End")},
            "<OPTION>",
        ),
    ],
)
def test_a_column_with_a_rival_is_not_certain(dsr, headers, others, placeholder):
    renamed(*headers, **others)
    command = printed_command(dsr("advise", "my log.csv", "--out=a"))
    assert next((word for word in command if word.startswith("<")), None) == placeholder
    assert ("--revenue" in command) == ("Price" in others)


def test_in_python_the_call_has_the_same_placeholders(dsr):
    renamed("Order time", "Mood", "Ready at")
    with pytest.raises(ScenarioError, match="'arrived': 'Order time', 'service': <SERVICE-COLUMN>, "):
        advise("my log.csv")


def test_a_stray_cell_or_a_title_is_not_taken_for_the_header(dsr):
    dsr("advise", LOGS / "ragged-sheets.xlsx", "--out=a").assert_mistake("among 'No', 'Masuk', 'Keluar';")
    rows = ["Report;March", "in;desk;out", *[f"09:0{n};a;09:1{n}" for n in range(5)], "09:30;a;09:40;x;y"]
    Path("log.csv").write_text("\n".join(rows))
    assert "- 'desk': 'a'" in dsr("advise", "log.csv", "--out=a").err


def test_an_option_that_drops_or_merges_rows_says_what_it_would_lose(dsr):
    log = queues([["a"], ["b"]], days=2).astype(str).reset_index(drop=True)
    log.loc[[3, 4], "arrived"] = "soon"
    log.loc[9, "service"] = ""
    log.to_csv("log.csv", index=False)
    dsr("advise", "log.csv", "--out=a").assert_mistake(f"--skip-bad-rows would leave out 3 rows of {len(log)}")
    columns = ["--arrived=BeginHour", "--service=Charger", "--finished=EndHour"]
    dsr("advise", LOGS / "two-dates.csv", *columns, "--out=a").assert_mistake("the 18 or more values of 'BeginDate'")
    log = queues([["a"]], days=10, load=0.9).head(800).reset_index(drop=True)
    log.assign(service=log.index % 400).to_csv("log.csv", index=False)
    dsr("advise", "log.csv", "--out=a").assert_mistake("--busiest 300", "leave out 25.0% of the rows")


def test_a_period_that_we_chose_is_never_refused(tmp_path):
    slow = queues([["slow"]], servers=3, mean=3600, days=3)
    quick = queues([["quick"]], mean=3600, days=3, seed=1)
    in_threes = pd.concat([quick.assign(finished=quick.arrived + pd.Timedelta("5s"))] * 3)
    pd.concat([slow, in_threes]).to_csv(tmp_path / "log.csv", index=False)
    fit = fit_log(tmp_path / "log.csv", servers=2, **ASSUMED)
    assert any("quicker than one customer a period" in note for note in fit.notes)
    assert fit_log(tmp_path / "log.csv", service_time=45, **ASSUMED).period == 30
