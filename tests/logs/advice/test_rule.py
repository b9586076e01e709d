"""Rules: what they recommend, and their file."""

import datetime
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

from dsr_bench import leaderboard
from dsr_gym import Scenario, ScenarioError, evaluate, load_scenario
from dsr_logs import Rule
from dsr_logs.rules.priorities import Priority
from examples import SAMPLES

HEADER = "from,to,service,max_present\n"
TEXT = HEADER + "23:30,00:30,grill,1\n23:00,24:00,bar,2\n23:00,01:00,grill,2\n"


def night(*names, **routing):
    """From 23:00 to 01:00, in periods of ten minutes."""
    services = [{"name": name, "revenue": 1, "join_prob": 1, "service_prob": 0.5} for name in names]
    clock = {"periods": [12], "sent": {name: [1] for name in names}, "opens": 23 * 3600, "seconds": 600}
    return Scenario(horizon=12, arrival_prob=1, gamma=1.1, services=services, routing=clock | routing)


NIGHT = night("grill", "bar", "bar")


@pytest.fixture
def read(tmp_path):
    def run(text, case=NIGHT):
        (tmp_path / "rule.csv").write_text(text, "utf-8")
        return Rule(case, tmp_path / "rule.csv")

    return run


@pytest.mark.parametrize(
    ("period", "queues", "action"),
    [
        (3, [0, 0, 0], 2),
        (4, [1, 0, 0], 1),
        (4, [2, 2, 0], 3),
        (4, [2, 2, 1], 1),
        (6, [2, 0, 0], 2),
        (7, [2, 0, 0], 1),
        (12, [3, 0, 0], 0),
    ],
)
def test_the_first_row_that_applies_decides(read, period, queues, action):
    assert read(TEXT).predict(NIGHT.observation(period, queues))[0] == action
    rest = NIGHT.remaining(period, queues)
    assert read(TEXT, rest).predict(rest.observation())[0] == action
    slow = NIGHT.vary(horizon=24)
    assert read(TEXT, slow).predict(slow.observation(2 * period - 1, queues))[0] == action


def test_a_customer_stays_in_the_group(read):
    case = night("a", "b", "c", sent={"a": [1], "b": [2], "c": [1]}, groups={"a": "east", "b": "east", "c": "west"})
    rule = read(HEADER.replace("\n", ",group\n") + ",,a,9,east\n,,c,9,west\n", case)
    actions = rule.predict(np.tile(case.observation(), (4000, 1)))[0]
    assert np.bincount(actions) / 4000 == pytest.approx([0, 0.75, 0, 0.25], abs=0.02)


def test_a_spreadsheet_may_save_it_in_its_own_way(read, tmp_path):
    rows = read(TEXT).rows
    saved = "\ufeffFrom;To;Service;Max present;Notes\r\n11:30:00 PM;12:30:00 AM;grill;1,0;busy\r\n"
    assert read(saved + "23:00:00;24:00:00; bar ;2;\r\n23:00;1:00;grill;2;\r\n;;;;\r\n").rows == rows
    assert read(HEADER + ",,Bar,0").predict(NIGHT.observation())[0] == 2
    book, time = openpyxl.Workbook(), datetime.time
    book.active.append(HEADER.strip().split(","))
    book.active.append([time(23, 30), time(0, 30), "grill", 1])
    book.active.append([time(23), datetime.timedelta(days=1), "bar", 2])
    book.active.append([time(23), time(1), "grill", 2])
    book.save(tmp_path / "rule.xlsx")
    assert Rule(NIGHT, tmp_path / "rule.xlsx").rows == rows


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("'=x", "''=x"),
        ("a;@b", "a;'@b"),
        ("007", "'007"),
        ("1/2", "'1/2"),
        ("Mar-1", "'Mar-1"),
        ("2 PM", "'2 PM"),
        ("E1", "E1"),
        ("market 1", "market 1"),
        ("7", "7"),
        ("café", "café"),
        ("a\nb", "a\\nb"),
    ],
)
def test_a_name_stays_text_and_comes_back(tmp_path, name, cell):
    case, path = night("other", name), tmp_path / "rule.csv"
    Rule(case, [Priority(0, 0, name, 3)]).save(path)
    assert path.read_text("utf-8-sig") == f"{HEADER}00:00,24:00,{cell},3\n"
    assert Rule(case, path).predict(case.observation())[0] == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + "23:00,24:00,gril,1", "names the service 'gril', but the scenario has 'grill'"),
        (HEADER + "23,24:00,grill,1", "line 2, column 'from': '23' is not a local time of day"),
        (HEADER + "2025-03-03 23:00,24:00,grill,1", "is not a local time of day"),
        (HEADER + "23:00,,grill,1", "give both, or neither"),
        (HEADER + "23:00,24:00,grill,1.5", "not a whole number"),
        (HEADER + "23:00,24:00,grill,1.000", "write it with digits alone"),
        (HEADER + "23:00,24:00,grill,", "gives no number"),
        (HEADER + "23:00,24:00,,1", "names no service"),
        ("from,to,service\n23:00,24:00,grill", "no column 'max_present'"),
        ("from,to,service,max_present,weekday\n,,grill,1,Monday", "no column 'weekday'"),
        ("from,to,service,max_present,group\n,,grill,1,east", "the group 'east', but the scenario has none"),
    ],
)
def test_a_mistake_is_named(read, text, cause):
    with pytest.raises(ScenarioError, match=cause):
        read(text)


def test_times_need_a_clock(read):
    plain = replace(NIGHT, routing=None)
    with pytest.raises(ScenarioError, match="has no clock"):
        read(TEXT, plain)
    assert read(HEADER + ",,bar 3,0", plain).predict(plain.observation())[0] == 3


def test_the_leaderboard_plays_the_file_as_it_is_now(read, tmp_path):
    means = []
    for text in (TEXT, HEADER + ",,grill,0"):
        expected = evaluate(read(text), NIGHT).mean
        (row,) = leaderboard(NIGHT, [tmp_path / "rule.csv"], episodes=2000, out=tmp_path / "results").rows
        assert row.mean == pytest.approx(expected, rel=0.02)
        means.append(row.mean)
    assert means[0] > 1.2 * means[1]


def test_the_stored_samples_open():
    case = load_scenario(SAMPLES / "advice-1/scenario.json")
    assert (case.to_dict()["format"], case.routing.opens, case.routing.seconds) == (3, 9 * 3600, 60)
    assert dict(case.routing.groups) == {"bar": "east", "grill": "east", "kiosk": "west"}
    assert Rule(case, SAMPLES / "advice-1/rule.csv").rows[-1] == Priority(9 * 3600, 11 * 3600, "kiosk", 999, "west")
