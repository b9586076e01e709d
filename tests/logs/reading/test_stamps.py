import datetime as dt

import pandas as pd
import pytest

from dsr_gym import InputWarning, ScenarioError, import_services
from dsr_gym.support.text.text_decoding import decode
from dsr_logs.reading.sheet import Sheet
from dsr_logs.reading.time_cells.stamps import read_stamps

pytestmark = pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")


def read(*cells, order=None):
    sheet = Sheet(pd.DataFrame({"time": cells}, dtype=object), {"time": "time"}, [], ",")
    stamps = read_stamps(sheet, ["time"], order)["time"]
    return dt.datetime(1970, 1, 1) + dt.timedelta(milliseconds=stamps.midnight[0] + stamps.clock[0])


@pytest.mark.parametrize(
    "cell",
    [
        "2025-03-14T21:05:00.000",
        "2025-3-14 21:05",
        "2025/03/14 9:05 p.m.",
        "20250314T210500Z",
        "2025年3月14日 21:05",
        "14.03.2025, 21:05 Uhr",
        "14.3.2025 21.05",
        "14/03/25 21h05",
        "3/14/2025 9:05:00PM",
        "21:05 14/03/2025",
        "Fri Mar 14 21:05:00 2025",
        "Fri Mar 14 2025 21:05:00 GMT+0100 (Central European Time)",
        "Friday, March 14th, 2025 at 9:05 pm",
        "14/Mar/2025:21:05:00 +0000",
        "14MAR2025:21:05:00",
        "14-Mar-25 21:05",
        "2025-03-14\xa021:05",
        "Mar 14, 2025\t9:05  PM",
        "2025-03-14t21:05:00z",
        "'2025-03-14 21:05:00'",
        "21:05 on 14 Mar '25",
        "2025-03-14;9:05 (PM)",
        "14-Mar-25 09.05.00.000000 PM",
        "2025-03-14-21.05.00.000000",
        "20250314 210500",
        "2025-03-14 21:05:00 +0000 UTC",
    ],
)
def test_spellings_of_one_moment(cell):
    assert read(cell) == dt.datetime(2025, 3, 14, 21, 5)


def test_nothing_comes_from_todays_date():
    assert read("Feb 29 12:00 AM") == dt.datetime(2000, 2, 29)
    assert [read(f"3 Mar {year} 09:00").year for year in (68, 69)] == [2068, 1969]
    for cell in ("now", "today 09:00", "March 2025 09:00", "2025-03-14 25:00", "2025-03-14 13:00 AM", "14:30.5"):
        with pytest.raises(ScenarioError, match="not a date"):
            read(cell)


def test_a_year_of_two_digits_may_come_first():
    with pytest.raises(ScenarioError, match="`date_order`"):
        read("25-03-04 09:00", "25-03-05 09:00")
    assert read("25-03-04 09:00", order="ymd") == dt.datetime(2025, 3, 4, 9)
    assert read("99-03-04 09:00") == dt.datetime(1999, 3, 4, 9)
    assert read("25-03-04 09:00", "26-03-04 09:00") == dt.datetime(2004, 3, 25, 9)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("gbk", ["内科", "服务台", "收银台", "窗口一 柜台"]),
        ("cp1251", ["врач", "Касса", "юг", "ОКНО 1"]),
        ("cp1252", ["pâté", "Öl", "Größe", "Joe’s café", "caixa nº1", "5 €"]),
        ("cp949", ["서울 부산", "안내 접수 약국"]),
        ("cp932", ["受付", "レジ"]),
        ("cp1253", ["καφέ"]),
        ("cp1250", ["Łódź"]),
        ("cp850", ["café Büro"]),
    ],
)
def test_the_code_page_of_a_short_file(page, names):
    for text in (f"arrived,service\n09:00,{name}\n" for name in names):
        with pytest.warns(InputWarning, match="`encoding`"):
            assert decode(text.encode(page)) == text


def test_two_syllables_may_be_korean_or_chinese():
    with pytest.raises(ScenarioError, match="""`encoding="gbk"` or '서울' with `encoding="cp949"`"""):
        decode("service\n서울\n".encode("cp949"))


@pytest.mark.parametrize(
    ("rows", "kind"),
    [
        ("a,2,0.5,0.5\nb,4,0.3,0.3\nTotal,6,0.8,0.8", "line 4 is a row of totals"),
        ("a,2,0.5,0.5\nb,4,0.3,0.3\nAverage,3,0.4,0.4", "line 4 is a row of totals"),
        (",EUR,%,%\na,2,0.5,0.5", "line 2 is a row of units"),
    ],
)
def test_a_table_of_services_has_no_totals_or_units(tmp_path, rows, kind):
    (tmp_path / "table.csv").write_text(f"name,revenue,join_prob,service_prob\n{rows}\n")
    with pytest.raises(ScenarioError, match=kind):
        import_services(tmp_path / "table.csv", horizon=5, arrival_prob=1, gamma=1.2)
