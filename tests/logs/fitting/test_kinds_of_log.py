"""Each file in tests/cases stands for a kind of log. Every test runs on CSV and on xlsx."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from dsr_gym import ScenarioError, fit_log
from examples import CASES

pytestmark = pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")

ASSUMED = {"gamma": 1.02, "join_prob": 1}


def case(name):
    return pd.read_csv(CASES / f"{name}.csv", dtype=object, keep_default_na=False)


def typed(text):
    """What a spreadsheet makes of a cell that is typed in."""
    for read in (float, dt.time.fromisoformat, dt.datetime.fromisoformat):
        try:
            value = read(text)
        except (TypeError, ValueError):
            continue
        if not getattr(value, "tzinfo", None) and (read is not dt.time.fromisoformat or ":" in text):
            return value
    return text or None


@pytest.fixture(params=["csv", "xlsx"])
def read(request, tmp_path):
    def run(table, **options):
        import openpyxl

        path = tmp_path / f"log.{request.param}"
        if request.param == "csv":
            table.to_csv(path, index=False)
        else:
            book = openpyxl.Workbook()
            for row in [list(table), *table.astype(object).to_numpy().tolist()]:
                book.active.append([typed(cell) if isinstance(cell, str) else cell for cell in row])
            book.save(path)
        return fit_log(path, 60, **(ASSUMED | options))

    return run


def noted(fit, *words):
    return any(all(word in note for word in words) for note in fit.notes)


def same(fit, other):
    return (fit.scenario.fingerprint, fit.days, fit.opens) == (other.scenario.fingerprint, other.days, other.opens)


THREE_DAYS, DATED = case("three-days"), case("date-column")
ARRIVED, FINISHED = pd.to_datetime(THREE_DAYS.arrived), pd.to_datetime(THREE_DAYS.finished)


def shifted(**amount):
    return ARRIVED + pd.Timedelta(**amount), FINISHED + pd.Timedelta(**amount)


def test_the_plain_log(read):
    fit = read(THREE_DAYS)
    assert (fit.days, fit.services[0].rate.value, fit.check.stay.logged, fit.check.warning) == (3, 0.25, 240, "")


@pytest.mark.slow
@pytest.mark.parametrize("day", ["%Y-%m-%d", "%Y%m%d", "%d-%b-%y", "%A, %B %d, %Y", "%Y-%m-%d 00:00:00"])
@pytest.mark.parametrize("clock", ["%H:%M:%S", "%I:%M %p", "1899-12-30 %H:%M:%S", "2000-01-01 %H:%M:%S"])
def test_a_column_of_dates_is_found(read, day, clock):
    times = {"arrived": ARRIVED.dt.strftime(clock), "finished": FINISHED.dt.strftime(clock)}
    fit = read(DATED.assign(Date=ARRIVED.dt.strftime(day), **times))
    assert same(fit, read(THREE_DAYS))
    assert noted(fit, "taken from column 'Date'")


def test_numbers_of_minutes_take_a_date_too(read):
    minutes = {
        name: times.dt.hour * 60 + times.dt.minute for name, times in (("arrived", ARRIVED), ("finished", FINISHED))
    }
    assert same(read(DATED.assign(**minutes), time_unit="minutes"), read(THREE_DAYS))


@pytest.mark.slow
@pytest.mark.parametrize(
    "days",
    [
        {"Date": DATED.Date, "Other": "2025-04-01"},
        {"day": [1, 1, 1, 2, 2, 2, 3, 3, 3]},
        {"Weekday": ARRIVED.dt.day_name()},
        {"Day of week": ARRIVED.dt.day_name()},
        {"logged": THREE_DAYS.arrived},
        {"Booking date": DATED.Date},
    ],
)
def test_a_doubtful_column_of_days_is_asked_for(read, days):
    log, header = DATED.drop(columns="Date").assign(**days), next(iter(days))
    with pytest.raises(ScenarioError, match=f"'{header}'.*`date[=`].*`one_day=True`"):
        read(log)
    assert same(read(log, date=header), read(THREE_DAYS))
    assert same(read(log, columns={"date": header}), read(THREE_DAYS))
    assert read(log, one_day=True).days == 1


def test_what_is_no_day_is_not_taken_for_one(read):
    births = DATED.drop(columns="Date").assign(**{"Date of birth": [f"19{70 + n}-01-20" for n in range(9)]})
    assert read(births).days == 1
    assert noted(read(births), "one day", "starts over 2 times")
    for first, second in (("Mon", "Tue"), (1, 2)):
        with pytest.raises(ScenarioError, match="comes back"):
            read(DATED.assign(Date=[first] * 3 + [second] * 3 + [first] * 3), date="Date")
    assert read(DATED.drop(columns="Date").assign(**{"Day": "Mon", "Time of day": list("aaabbbccc")})).days == 1
    with pytest.raises(ScenarioError, match=r"line 3, column 'Date'.*no day"):
        read(DATED.assign(Date=DATED.Date.where(DATED.index != 1, "")))
    with pytest.raises(ScenarioError, match="`date_order`"):
        read(DATED.assign(Date=ARRIVED.dt.strftime("%d/%m/%Y")), skip_bad_rows=True)
    with pytest.raises(ScenarioError, match=r"time of day.*`date[=`]"):
        read(DATED.rename(columns={"arrived": "time", "Date": "arrived"}))


def test_a_named_column_of_days_counts_however_it_is_spelt(read):
    plain = read(THREE_DAYS)
    dummy = DATED.assign(arrived="2012-05-05 " + DATED.arrived, finished="2012-05-05 " + DATED.finished)
    assert same(read(dummy, date="Date"), plain)
    for form, order in (("%y%m%d", "ymd"), ("%d%m%y", "dmy"), ("%m%d%Y", "mdy")):
        days = (ARRIVED + pd.Timedelta(days=285)).dt.strftime(form)
        assert same(read(DATED.assign(Date=days), date_order=order), plain)
    by_service = pd.concat([DATED, DATED.assign(service="bar")]).replace({"Date": {"2025-03-0": "Day "}}, regex=True)
    assert read(by_service, date="Date").days == 3


@pytest.mark.slow
@pytest.mark.parametrize(("form", "unit"), [("%H%M", "hhmm"), ("%H.%M", "hhmm"), ("%H%M%S", "hhmmss")])
def test_clocks_that_are_written_as_numbers(read, form, unit):
    arrived = pd.Series(pd.date_range("2025-03-03 09:00", periods=40, freq="7min"))
    full = pd.DataFrame({"arrived": arrived, "service": "desk", "finished": arrived + pd.Timedelta(minutes=4)})
    log = full.assign(arrived=arrived.dt.strftime(form), finished=full.finished.dt.strftime(form))
    with pytest.raises(ScenarioError, match=f'give `time_unit="{unit}"` '):
        read(log, time_unit="minutes")
    assert same(read(log, time_unit=unit), read(full))


def test_a_clock_of_twelve_hours_gets_a_note(read):
    arrived, _ = shifted(hours=3, minutes=45)
    assert noted(read(DATED.assign(arrived=arrived.dt.strftime("%I:%M"), finished=""), service_time=240), "AM or PM")


@pytest.mark.parametrize("finish", ["%H:%M", "%Y-%m-%d %H:%M"])
def test_the_small_hours_may_be_dated_as_the_evening_before(read, finish):
    arrived, finished = (times + (ARRIVED.dt.day - 3) * pd.Timedelta(days=6) for times in shifted(hours=14, minutes=45))
    evening = (arrived - pd.Timedelta(hours=6)).dt.strftime("%Y-%m-%d")
    log = DATED.assign(Date=evening, arrived=arrived.dt.strftime("%H:%M"), finished=finished.dt.strftime(finish))
    assert same(read(log), read(THREE_DAYS.assign(arrived=arrived, finished=finished)))


def test_time_zones_are_applied_or_refused(read):
    unix = {
        name: (times - pd.Timestamp(0)).dt.total_seconds()
        for name, times in (("arrived", ARRIVED), ("finished", FINISHED))
    }
    assert read(THREE_DAYS.assign(**unix), time_unit="s", timezone="America/New_York").opens == 4 * 3600
    with pytest.raises(ScenarioError, match=r"line 10.*another zone"):
        read(THREE_DAYS.assign(arrived=THREE_DAYS.arrived + ([" EST"] * 8 + [" PST"])), timezone="America/New_York")


def test_a_finish_without_a_date_is_on_the_day_of_arrival_or_the_next(read):
    assert same(read(case("clock-finish")), read(THREE_DAYS))
    arrived, finished = shifted(hours=14, minutes=37)
    full = THREE_DAYS.assign(arrived=arrived, finished=finished)
    fit = read(full.assign(finished=finished.dt.strftime("%H:%M")))
    assert same(fit, read(full))
    assert noted(fit, "next day: 3 customers")
    offset = full.assign(arrived=arrived.dt.strftime("%Y-%m-%dT%H:%M:%S+05:00"), finished=finished.dt.strftime("%H:%M"))
    assert same(read(offset), read(full))


@pytest.mark.parametrize(("hours", "finish"), [(0, "08:59:00"), (6, "00:00:00")])
def test_a_wrong_finish_does_not_become_a_stay_overnight(read, hours, finish):
    arrived, finished = shifted(hours=hours)
    log = THREE_DAYS.assign(arrived=arrived, finished=[finish, *finished.dt.strftime("%H:%M:%S")[1:]])
    with pytest.raises(ScenarioError, match="line 2, column 'finished'"):
        read(log)


@pytest.mark.slow
def test_finishes_on_later_days_have_a_column_of_their_own(read):
    full = case("long-stays")
    split = full.assign(arrived=full.arrived.str[11:], finished=full.finished.str[11:])
    split = split.assign(came=full.arrived.str[:10], left=full.finished.str[:10])
    assert same(read(split, date="came", finish_date="left"), read(full))
    assert noted(read(split[split.finished > split.arrived], date="came"), "'left'", "`finish_date")


def test_one_day_may_pass_midnight(read):
    arrived, finished = (times[:3] for times in shifted(hours=14, minutes=45))
    full = THREE_DAYS[:3].assign(arrived=arrived, finished=finished)
    assert same(
        read(full.assign(arrived=arrived.dt.strftime("%H:%M"), finished=finished.dt.strftime("%H:%M"))), read(full)
    )


def test_a_log_that_is_cut_at_midnight_has_no_day_too_many(read):
    """Open from 20:00 to 04:00, and logged over two calendar days."""
    hours = [day * 24 + hour for day in (0, 1) for hour in (0, 1, 2, 3, 20, 21, 22, 23)]
    arrived = pd.Timestamp("2025-03-03") + pd.to_timedelta(hours, unit="h")
    fit = read(pd.DataFrame({"arrived": arrived, "service": "bar", "finished": arrived + pd.Timedelta(minutes=5)}))
    assert (fit.days, fit.opens, fit.check.joined.logged) == (2, 20 * 3600, 8)


DURATIONS = case("durations")
TALK = [190, 125, 280, 115, 210]


@pytest.mark.parametrize("talk", [DURATIONS.talk, TALK])
def test_lengths_of_time_are_no_finishes(read, talk):
    with pytest.raises(ScenarioError, match=r"`duration[=`]"):
        read(DURATIONS.assign(talk=talk), columns={"finished": "talk"}, skip_bad_rows=True)
    with pytest.raises(ScenarioError, match=r"`duration[=`]"):
        read(DURATIONS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "cells", "unit"),
    [
        ("talk", DURATIONS.talk, None),
        ("talk", [dt.timedelta(seconds=s) for s in TALK], None),
        ("talk", [f"{s // 60}m {s % 60}s" for s in TALK], None),
        ("talk", [f"PT{s // 60}M{s % 60}S" for s in TALK], None),
        ("talk", [f"{s // 60}:{s % 60:02} " for s in TALK], "minutes"),
        ("talk", TALK, "seconds"),
        ("Talk (min)", [s / 60 for s in TALK], None),
        ("Talk (mm:ss)", [f"{s // 60}:{s % 60:02} " for s in TALK], None),
        ("Minute(s)", [s / 60 for s in TALK], None),
        ("talk_ms", [s * 1000 for s in TALK], "hours"),
    ],
)
def test_durations_in_any_spelling_add_up(read, header, cells, unit):
    log = DURATIONS.drop(columns="talk").assign(**{header: cells})
    assert read(log, duration=header, time_unit=unit).check.stay.logged == np.mean(TALK)
    assert read(log, duration=[header, "wait_seconds"], time_unit=unit).check.stay.logged == np.mean(TALK) + 24


@pytest.mark.parametrize("cells", [TALK, [f"{s // 60}:{s % 60:02} " for s in TALK]])
def test_a_duration_without_a_unit_is_refused(read, cells):
    with pytest.raises(ScenarioError, match="`duration_unit`"):
        read(DURATIONS.assign(talk=cells), duration="talk")


def test_hours_and_minutes_are_not_taken_for_minutes_and_seconds(read):
    log = DURATIONS.drop(columns="talk").assign(**{"stay": "1:05 ", "Stay (h:min)": "1:05 "})
    assert read(log, duration="Stay (h:min)").check.stay.logged == 3900
    numeric = log.assign(arrived=range(0, 1500, 300))
    with pytest.raises(ScenarioError, match="`duration_unit`"):
        read(numeric, duration="stay", time_unit="seconds")
    assert read(numeric, duration="stay", time_unit="seconds", duration_unit="hours").check.stay.logged == 3900


EVENTS, EVENT_COLUMNS = case("event-rows"), {"arrived": "time", "service": "activity"}


@pytest.mark.parametrize("extra", [{}, {"finished": "time"}])
def test_rows_of_events_become_visits(read, extra):
    with pytest.raises(ScenarioError, match="`case='case'`"):
        read(EVENTS, columns=EVENT_COLUMNS | extra, service_time=300)
    assert noted(read(EVENTS.drop(columns="lifecycle"), columns=EVENT_COLUMNS | extra, service_time=300), "`case")
    fit = read(EVENTS[::-1], columns=EVENT_COLUMNS | extra, case="case")
    assert (fit.services[0].rows, fit.check.stay.logged) == (3, 360)


def test_a_case_visits_each_service_once_and_pays_once(read):
    both = pd.concat([EVENTS, EVENTS.assign(activity="x-ray")]).assign(revenue=["", "8"] * 6)
    fit = read(both, columns=EVENT_COLUMNS, case="case")
    assert [(service.rows, service.revenue.value) for service in fit.services] == [(3, 8), (3, 8)]


STATUS = case("status-words")


def test_words_say_who_joined(read):
    with pytest.raises(ScenarioError, match=r"'Completed', 'Cancelled', 'No driver'.*`joined_value"):
        read(STATUS, columns={"joined": "Status"}, skip_bad_rows=True)
    with pytest.raises(ScenarioError, match=r"""`columns={"joined": 'Status'}` `joined_value='Completed'`"""):
        read(STATUS, gamma=None)
    assert noted(read(STATUS), """`columns={"joined": 'Status'}`""")
    for options in ({"columns": {"joined": "Status"}}, {}):
        fit = read(STATUS, joined_value="completed", **options)
        assert (fit.services[0].rows, fit.check.joined.logged) == (7, 4)
    assert read(STATUS, joined_value=["Completed", "No driver"]).check.joined.logged == 5
    with pytest.raises(ScenarioError, match="'Complete' is not in column 'Status'"):
        read(STATUS, columns={"joined": "Status"}, joined_value="Complete")


def test_a_log_without_services_has_one(read):
    fit = read(case("one-till"), columns={"arrived": "in", "finished": "out"})
    assert (fit.scenario.n_services, fit.check.stay.logged) == (1, 61)
    assert noted(fit, "one service", '`columns={"service": ...}`')
    with pytest.raises(ScenarioError, match="no column 'till'"):
        read(case("one-till"), columns={"arrived": "in", "service": "till"})


@pytest.mark.slow
@pytest.mark.parametrize("nothing", [" $-   ", "$ -", "-  €", "£–", "- zł"])
@pytest.mark.parametrize("finish", ["0:00:00", "1900-01-01 00:00:00", "left", "0", "#N/A"])
def test_placeholders(read, nothing, finish):
    fit = read(case("placeholders").replace({" $-   ": nothing, "0:00:00": finish}))
    assert (fit.services[0].revenue.value, fit.check.stay.logged) == (29.5 / 4, 210)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("service", ""),
        ("service", "NULL"),
        ("arrived", "soon"),
        ("arrived", ""),
        ("finished", "9999-12-31 23:59:59"),
        ("finished", "#REF!"),
    ],
)
def test_bad_rows_are_left_out_only_on_request(read, column, cell):
    log = case("blank-service").replace({"": "east"})
    log.loc[1, column] = cell
    with pytest.raises(ScenarioError, match=f"line 3, column '{column}'.*`skip_bad_rows=True`"):
        read(log)
    fit = read(log, skip_bad_rows=True)
    assert same(fit, read(log.drop(index=1)))
    assert noted(fit, "left out 1 row of 5", "line 3")


def test_most_of_a_log_is_never_left_out(read):
    with pytest.raises(ScenarioError, match="most rows"):
        read(THREE_DAYS.assign(service=["desk"] * 4 + [""] * 5), skip_bad_rows=True)


PRICED = THREE_DAYS.assign(revenue="2", remark="")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "row", "kind"),
    [
        (9, ["Total", "", "", "18", ""], "totals"),
        (9, ["", "", "", "18", ""], "totals"),
        (4, ["", "", "", "7", "Subtotal:"], "totals"),
        (9, ["2025-03-05 17:00:00", "Grand total", "", "18", ""], "totals"),
        (0, ["yyyy-mm-dd hh:mm", "", "yyyy-mm-dd hh:mm", "EUR", ""], "units"),
        (0, ["", "", "", "($)", ""], "units"),
        (4, list(PRICED), "headers"),
        (9, ["(9 rows)", "", "", "", ""], "rows"),
    ],
)
def test_a_row_that_is_no_data_is_named(read, place, row, kind):
    log = pd.concat([PRICED[:place], pd.DataFrame([row], columns=PRICED.columns), PRICED[place:]])
    with pytest.raises(ScenarioError, match=f"line {place + 2} is a .* of {kind}"):
        read(log)
    assert same(read(log, skip_bad_rows=True), read(PRICED))


def test_a_service_may_be_called_total(read):
    assert read(PRICED.assign(service="Total", remark="average")).services[0].rows == 9


@pytest.mark.parametrize("year", ["0025", "1500", "9025"])
def test_any_year_fits(year, tmp_path):
    (tmp_path / "log.csv").write_text((CASES / "year-0025.csv").read_text().replace("0025", year))
    assert same(fit_log(tmp_path / "log.csv", 60, **ASSUMED), fit_log(CASES / "three-days.csv", 60, **ASSUMED))
    with pytest.raises(ScenarioError, match=r"log\.csv: line 2, column 'arrived'"):
        fit_log(tmp_path / "log.csv", 60, timezone="Europe/Paris", **ASSUMED)


def test_parallel_servers(read):
    assert noted(read(case("parallel")), "`servers")
    fit = read(case("parallel"), servers="auto")
    assert (fit.services[0].servers, fit.services[0].rate.value) == (8, 0.05)
    assert fit.scenario.to_dict()["services"][0]["count"] == 8
    assert fit.check.stay.simulated == pytest.approx(1200, rel=0.05)
    # The last eight finish after the last arrival.
    assert fit.scenario.arrival_prob[108:] == (0,) * 19


def test_days_that_were_watched_in_part_are_named(read):
    assert noted(read(case("part-days")), "only part", "'2025-03-03', '2025-03-04'")
    assert not noted(read(THREE_DAYS), "only part")


def test_stays_that_outlast_the_day(read):
    fit = read(case("long-stays"))
    assert noted(fit, "stays outlast the day: 100%")
    assert fit.check.served.logged == 2
    assert "Likely cause: stays outlast the day" in fit.check.warning


@pytest.mark.parametrize(("gamma", "join_prob"), [(1.02, 0.8), (1.02, 0.3), (1.3, 1)])
def test_those_who_joined_are_not_thinned_again(read, gamma, join_prob):
    assert read(THREE_DAYS, gamma=gamma, join_prob=join_prob).check.joined.simulated == pytest.approx(3, rel=0.08)
