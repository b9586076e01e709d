"""Which rows make a fit: packed files, several sheets, quiet days, repeated rows and wide logs."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsr_baselines import Greedy
from dsr_gym import ScenarioError, fit_log
from dsr_gym.support import limits
from example_logs import queue_log, simulate
from examples import CASES, scenario

pytestmark = pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")

ASSUMED = {"gamma": 1.02, "join_prob": 1}
TILLS = CASES / "identical-tills.csv"


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


@pytest.mark.slow
def test_a_packed_file_is_read_as_the_unpacked_one(tmp_path):
    content, plain = TILLS.read_bytes(), fit_log(TILLS, **ASSUMED).scenario
    for suffix, module in {"gz": gzip, "bz2": bz2, "xz": lzma}.items():
        (path := tmp_path / f"{TILLS.name}.{suffix}").write_bytes(module.compress(content))
        assert fit_log(path, **ASSUMED).scenario == plain
    from_a_mac = {"logs/": "", "logs/a.csv": content, "__MACOSX/logs/._a.csv": "x"}
    assert fit_log(zipped(tmp_path / "identical-tills.zip", from_a_mac), **ASSUMED).scenario == plain
    book = zipped(tmp_path / "book.zip", {"a.xlsx": (CASES / "sheet-per-day.xlsx").read_bytes()})
    assert fit_log(book, sheet="Day 1", **ASSUMED).services[0].rows == 4


def test_an_archive_that_cannot_be_read_says_why(tmp_path, monkeypatch):
    content = TILLS.read_bytes()
    (tmp_path / "cut.gz").write_bytes(gzip.compress(content)[:-50])
    (tmp_path / "big.gz").write_bytes(gzip.compress(content * 200))
    zipped(tmp_path / "big.zip", {"a.csv": content * 200})
    zipped(tmp_path / "two.zip", {"a.csv": content, "b.csv": content})
    with tarfile.open(tmp_path / "a.tgz", "w:gz") as archive:
        archive.add(TILLS, "a.csv")
    monkeypatch.setattr(limits, "MAX_LOG_BYTES", 2**20)
    too_big = "unpacked, the file exceeds the limit of 1 MiB"
    causes = {
        "cut.gz": "cannot be unpacked",
        "big.gz": too_big,
        "big.zip": too_big,
        "two.zip": "2 files",
        "a.tgz": "tar",
    }
    for name, cause in causes.items():
        with pytest.raises(ScenarioError, match=f": .*{cause}"):
            fit_log(tmp_path / name, **ASSUMED)


def test_several_sheets_are_one_log(dsr):
    arguments = [CASES / "sheet-per-day.xlsx", "--sheet=Day 1", "--sheet=Day 2", "--out=a.json"]
    assert "8 customers over 2 days" in dsr("fit", *arguments, "--gamma=1.02", "--join-prob=1").out
    dsr("import", *arguments, "--horizon=5", "--arrival-prob=1").assert_mistake("--sheet once")


@pytest.mark.slow
def test_sheets_may_differ_in_order_and_lack_dates_but_not_columns(tmp_path):
    log, path = pd.read_csv(TILLS), tmp_path / "identical-tills.xlsx"
    days = dict(iter(log.groupby(log.arrived.str[:10])))

    def fitted(sheets):
        with pd.ExcelWriter(path) as book:
            for title, rows in sheets.items():
                rows.to_excel(book, sheet_name=title, index=False)
        return fit_log(path, sheet=list(sheets), **ASSUMED).scenario

    (first, rows), plain = next(iter(days.items())), fit_log(TILLS, **ASSUMED).scenario
    assert fitted(days | {first: rows.iloc[:, ::-1]}) == plain
    undated = {
        date: own.assign(arrived=own.arrived.str[11:], finished=own.finished.str[11:]) for date, own in days.items()
    }
    assert fitted(undated) == plain
    for change, cause in [
        ({first: rows.drop(columns="revenue")}, "in the columns 'revenue'"),
        ({first: undated[first]}, f"'{first}' has no dates"),
        ({"copy": rows}, "the same customers"),
        ({first: rows.assign(revenue="many")}, f"sheet '{first}': line 2"),
    ]:
        with pytest.raises(ScenarioError, match=cause):
            fitted(days | change)


def test_quiet_days_are_in_no_figure():
    quiet, long = (fit_log(CASES / name, **ASSUMED) for name in ("quiet-days.csv", "long-stay-on-quiet-day.csv"))
    assert "48 customers over 2 days" in quiet.scenario.description
    assert (quiet.services[0].rows, quiet.check.joined.logged) == (48, 24)
    assert "left out 4 quiet days" in quiet.notes[0]
    assert (long.scenario.fingerprint, long.check.warning) == (quiet.scenario.fingerprint, "")
    assert "3.2 days, from 12:00 on '2025-03-01' at 'A'; its row is left out" in long.notes[1]


def test_rows_outside_the_hours_set_neither_speed_nor_price(fit):
    log = queue_log(1, 300, 0.8, 200).assign(revenue=5)
    late = log.arrived.dt.hour >= 13
    evening = log.assign(
        revenue=log.revenue.mask(late, 50), finished=log.finished + pd.to_timedelta(2 * late, unit="h")
    )
    found = fit(evening, 10, hours="12:00-13:00", gamma=1.0001, join_prob=1).services[0]
    assert (found.rows, found.revenue.value) == ((log.arrived.dt.hour == 12).sum(), 5)
    # Those who were there at noon still hold up the others.
    assert found.rate.value == pytest.approx(10 / 300, rel=0.05)


def test_rows_of_one_ticket_point_to_case(fit):
    def pointed(log):
        return any('give `case="ticket"`' in note.replace("'", '"') for note in fit(log, **ASSUMED).notes)

    log = pd.read_csv(CASES / "repeated-tickets.csv")
    assert pointed(log)
    assert pointed(log.assign(arrived=pd.to_datetime(log.arrived) + pd.to_timedelta(log.index % 3, unit="min")))
    assert not pointed(log.drop_duplicates("ticket"))
    assert fit(log, case="ticket", **ASSUMED).services[0].rows == 8


def test_the_lower_gamma_that_is_advised_clears_the_warning():
    warning = fit_log(CASES / "two-big-pools.csv", servers="auto", **ASSUMED).check.warning
    assert "join_prob" not in warning
    gamma = float(re.search(r"gamma=([\d.]+)", warning)[1])
    assert gamma < 1.02
    assert not fit_log(CASES / "two-big-pools.csv", servers="auto", gamma=gamma, join_prob=1).check.differs


def test_the_check_compares_revenue():
    check = fit_log(CASES / "overnight-stays.csv", servers="auto", **ASSUMED).check
    assert check.figures["revenue a day"].logged == 480
    assert check.revenue.simulated == pytest.approx(10 * check.served.simulated) == pytest.approx(452, abs=8)


def test_the_check_replays_a_business_that_looks_at_its_queues(fit):
    case = scenario((6, 0.9, 0.15), (5, 0.9, 0.2), (4, 0.8, 0.25), horizon=120, gamma=1.06, arrival_prob=0.5)
    aware, blind = (fit(simulate(case, 60, policy=policy)) for policy in (Greedy(case), None))
    assert ["favours shorter queues" in " ".join(own.notes) for own in (aware, blind)] == [True, False]
    assert abs(aware.check.revenue.difference) < 0.015
    assert abs(aware.check.stay.difference) < 0.04


@pytest.mark.slow
def test_a_wide_log_gets_a_short_summary(dsr):
    log = queue_log(1, 60, 0.5, 5)
    log.assign(service=np.where(log.index % 2, "main", (log.index // 2 % 400).astype(str))).to_csv("a.csv", index=False)
    arguments = ["fit", "a.csv", "--gamma=1.02", "--join-prob=1", "--out=a.json"]
    printed = dsr(*arguments).out
    assert len(printed.splitlines()) < 80
    assert "30 busiest of 401 services" in printed
    assert "only the 1 busiest of 401 services count; they have 50% of the rows" in dsr(*arguments, "--busiest=1").out
    assert Path("a.json").read_text("utf-8").count('"name": "main"') == 1
    assert "--busiest 300 would keep the busiest, and leave out" in dsr("advise", "a.csv", "--out=advice").err
