from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsr_gym import InputWarning, ScenarioError, fit_log, import_services, load_scenario
from dsr_gym.support import limits
from example_logs import simulate
from examples import GENERAL, scenario

pytestmark = pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")

CASE = scenario(
    *({"name": name, "revenue": 5, "join_prob": 0.8, "service_prob": 0.2} for name in ("café", "NA", "a, b")),
    horizon=60,
)
LOG = simulate(CASE, 6)


def text(log=LOG, **options):
    return log.to_csv(index=False, **options)


def dated(form, zone=None):
    def spell(times):
        return (times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times).dt.strftime(form)

    return text(LOG.assign(arrived=spell(LOG.arrived), finished=spell(LOG.finished)))


@pytest.fixture
def fit(tmp_path):
    def run(content, **options):
        (tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return fit_log(tmp_path / "log.csv", 60, **options).scenario

    return run


SAVED = {
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16 with tabs": text(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "code page": text().encode("cp1252"),
    "semicolons and decimal commas": "sep=;\n" + text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "headers": text(LOG.rename(columns=lambda name: f" {name.upper()} ")),
    "title and empty rows": "Export, March\n\n" + text().replace("\n", "\n,,,,,\n\n", 5),
    "trailing delimiters": text().replace("\n", ",\n").replace(",\n", "\n", 1),
    "unsorted": text(LOG.sample(frac=1, random_state=0)[LOG.columns[::-1]]),
    "yes and no": text(LOG.assign(joined=np.where(LOG.joined, "Yes", "no"))),
    "true and false": text(LOG.assign(joined=np.where(LOG.joined, "TRUE", "FALSE")), na_rep="N/A"),
    "nan": text(LOG.assign(revenue=LOG.revenue.where(LOG.joined == 1)), na_rep="nan"),
    "look-alike names": text().replace("é", "e\u0301", 3).replace("a, b", "a,\xa0b", 3),
    "euros in a code page": ("Export März\n" + text(LOG.assign(revenue=LOG.revenue.map("{} €".format)))).encode(
        "cp1252"
    ),
    "currency": text(LOG.assign(revenue=LOG.revenue.map("€ {}".format))),
    "iso": dated("%Y-%m-%dT%H:%M:%S.000Z"),
    "offset": dated("%Y-%m-%d %H:%M:%S +05:30"),
    "abbreviation": dated("%Y/%m/%d %H:%M:%S CET"),
    "day first": dated("%d.%m.%Y %H:%M:%S"),
    "month first": dated("%m/%d/%y %I:%M:%S %p"),
    "month names": dated("%a, %d %b %Y %H:%M:%S"),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", SAVED)
def test_a_log_gives_the_same_however_it_was_saved(fit, form):
    plain = fit(text())
    assert plain.service_names == ("a, b", "café", "NA")
    assert fit(SAVED[form]) == plain


def test_a_workbook_gives_the_same(fit, tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"about": ["an export"]}).to_excel(book, sheet_name="notes")
        LOG.to_excel(book, sheet_name="calls", startrow=2, startcol=1, index=False)
    assert fit_log(tmp_path / "log.xlsx", 60).scenario == fit(text())


def test_a_change_of_offset_is_settled_by_the_time_zone(fit):
    """New York changed its clocks on the log's first morning."""
    early = LOG.assign(arrived=LOG.arrived - pd.Timedelta(hours=2.5), finished=LOG.finished - pd.Timedelta(hours=2.5))
    local = early.assign(
        **{c: early[c].dt.tz_localize("UTC").dt.tz_convert("America/New_York") for c in ("arrived", "finished")}
    )
    assert fit(text(local), timezone="UTC") == fit(text(early))
    with pytest.warns(InputWarning, match="`timezone`"):
        assert fit(text(local)).fingerprint == fit(text(early)).fingerprint


def test_what_is_ambiguous_names_its_option(fit):
    few = LOG[LOG.arrived.dt.day <= 12]
    doubtful = text(few, date_format="%d/%m/%Y %H:%M:%S")
    with pytest.raises(ScenarioError, match=r"line 2, column 'arrived'.*`date_order`"):
        fit(doubtful)
    assert fit(doubtful, date_order="dmy") == fit(text(few))
    with pytest.raises(ScenarioError, match=r"line 2, column 'revenue'.*`decimal="):
        fit(text(LOG.assign(revenue="1,250")))
    assert [fit(text(LOG.assign(revenue="1,250")), decimal=mark).services[0].revenue for mark in ".,"] == [1250, 1.25]
    with pytest.warns(InputWarning, match="`encoding`"):
        fit(SAVED["code page"])


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [
        ("arrived", "soon", "not a date"),
        ("arrived", "2024-02-31 09:00:00", "not a date"),
        ("arrived", "", "gives no time"),
        ("finished", "2020-01-01 00:00:00", "before the customer arrived"),
        ("joined", "maybe", "yes or no"),
        ("revenue", "-3", "negative"),
        ("revenue", "inf", "finite"),
        ("revenue", "NaN", "finite"),
        ("queue", "1.5", "whole"),
    ],
)
def test_a_bad_cell_is_named_by_line_and_column(fit, column, value, reason):
    spoilt = LOG.astype(object).assign(remark="", joined="1")
    spoilt.loc[1, "remark"], spoilt.loc[5, column] = "two\nlines", value
    with pytest.raises(ScenarioError, match=f"log.csv: line 10, column '{column}'.*{reason}"):
        fit("title\n\n" + text(spoilt))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("arrived,service\n", "no rows"),
        ("arrived,service,Service\n1,a,b\n", "stands 2 times"),
        ("arrived,service\n1,a,b\n", "line 2 has more cells"),
        ("arrived,service\n1,a\n1,a,b,c,d,e\n", "line 3 has more cells"),
        ('arrived,service\n1,a\n2,"b\n3,c\n', "line 3 opens a quote"),
        ("arrived,service\n1,é\n2,é\n".encode() + b"3,\xe9\n", "line 4 is not utf-8"),
        (b"PK\x03\x04 cut off", "not a readable xlsx"),
    ],
)
def test_a_broken_table_says_why(fit, content, message):
    with pytest.raises(ScenarioError, match=message):
        fit(content)


def test_a_log_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_LOG_BYTES + 1)
    with pytest.raises(ScenarioError, match="larger than the limit"):
        fit_log(tmp_path / "huge.csv")


TABLE = (
    "Revenue;Join Prob;join_curve;service-prob;capacity pmf;initial queue\n"
    "5;;1 0,7 0,4 0;;0,7 0,1 0 0,2;2\n"
    '3;80%;;;"0,6; 0,2; 0,2";\n'
    "8,00;0,5;;0,25;;1\n"
)


def test_a_table_of_services_is_a_scenario(dsr):
    Path("table.csv").write_text(TABLE)
    pd.DataFrame(GENERAL.to_dict()["services"]).to_excel("table.xlsx", index=False)
    for name in ("table.csv", "table.xlsx"):
        options = ["--horizon", 7, "--gamma", 1.2, "--arrival-prob", ",".join(map(str, GENERAL.arrival_prob))]
        assert dsr("import", name, *options, "--out", "s.json").status == 0
        assert load_scenario("s.json").fingerprint == GENERAL.fingerprint


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("80%", "1,2", "line 3: join_prob: should be less than or equal to 1"),
        ("0,7 0,1", "0,6 0,1", "line 2: capacity_pmf must sum to 1"),
        ("1 0,7", "1 high", "line 2, column 'join_curve'"),
        ("initial queue", "inital queue", "did you mean 'initial_queue'"),
    ],
)
def test_a_bad_service_is_named_by_line_and_field(old, new, message, tmp_path):
    (tmp_path / "table.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(ScenarioError, match=message):
        import_services(tmp_path / "table.csv", horizon=7, arrival_prob=1, gamma=1.2)
