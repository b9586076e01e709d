"""Logs and options that seldom occur: each is read rightly, or gets a message or a note that names the cause."""

import pytest

from dsr_gym import ScenarioError
from dsr_gym.support.text.code_pages import guess_code_page
from dsr_logs import advise, fit_log
from dsr_logs.customers.log_file import read_log
from dsr_logs.options import FitOptions

pytestmark = pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")

PLAIN = "arrived,service,finished\n2025-03-03 09:00,a,2025-03-03 09:05\n2025-03-03 09:10,b,2025-03-03 09:20\n"
ASSUMED = {"gamma": 1.1, "join_prob": 0.9}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "log.csv"

    return save


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (PLAIN, {"curves": True}, "takes the place of"),
        (PLAIN, {"servers": 2, "batches": True}, "not both"),
        (PLAIN, {"columns": {"price": "x"}}, "has no field 'price'"),
        (PLAIN, {"columns": {"date": "x"}, "date": "y"}, "given twice"),
        (PLAIN, {"columns": {"finished": "x"}, "duration": "y"}, "takes the place of"),
        (PLAIN, {"duration": ["x", "x"]}, "names a column twice"),
        (PLAIN, {"sheet": ["x", "x"]}, "names a sheet twice"),
        (PLAIN, {"one_day": True, "date": "x"}, "leaves no use"),
        (PLAIN, {"hours": "mornings"}, "must look like"),
        (PLAIN, {"hours": "15:00-16:00"}, "no customer arrived"),
        (PLAIN, {"hours": "00:00-23:00", "period": 0.01}, "above the limit"),
        (PLAIN, {"period": 600, "service_time": 60}, "longer than the service time"),
        (PLAIN, {"decimal": ";"}, "must be '.' or ','"),
        (PLAIN, {"timezone": "Mars/Olympus"}, "Mars/Olympus"),
        ("arrived,finished\n1,2\n3,4\n", {"time_unit": "fortnights"}, "unknown time unit"),
        ("arrived,finished\n10,2\n30,4\n", {"time_unit": "minutes"}, "before the customer arrived"),
        ("arrived,finished\n09:00,2025-03-03 09:05\n09:10,2025-03-03 09:15\n", {}, "has no date"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(100), {}, "old or encrypted Excel"),
    ],
)
def test_what_cannot_be_fitted_is_refused(content, options, message, saved):
    with pytest.raises(ScenarioError, match=message):
        fit_log(saved(content), **ASSUMED | options)


@pytest.mark.parametrize(
    ("content", "options", "stays", "note"),
    [
        (
            "day,arrived,finished\n2020-01-01,2025-03-03 09:00,2025-03-03 09:05\n"
            "2020-01-02,2025-03-04 09:00,2025-03-04 09:10\n",
            {"date": "day"},
            [300, 600],
            "dates of their own",
        ),
        ("arrived,finished\n1,2\n3,5\n", {"time_unit": "minutes", "timezone": "UTC"}, [60, 120], "no Unix times"),
        (
            "arrived,wait,talk\n2025-03-03 09:00,1m,2m\n2025-03-03 09:10,0,\n2025-03-03 09:20,,4m\n",
            {"duration": ["wait", "talk"]},
            [180, 0, 240],
            "counts as 0",
        ),
        (
            "id,arrived,revenue\n7,2025-03-03 09:00,4\n7,2025-03-03 09:05,5\n",
            {"case": "id"},
            [300],
            "differ in price",
        ),
        (
            "day,end,arrived,finished\n2025-03-03,2025-03-05,10,11\n",
            {"date": "day", "finish_date": "end", "time_unit": "hours"},
            [49 * 3600],
            "",
        ),
        ("arrived,finished\n2025 Mar 3 09:00,3 Mar 2025 09:05\n", {}, [300], ""),
    ],
)
def test_what_has_one_reading_is_read_so(content, options, stays, note, saved):
    notes = []
    log = read_log(saved(content), FitOptions(**options), notes)
    assert (log.finished - log.arrived).tolist() == [1000 * seconds for seconds in stays]
    assert note in " ".join(notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("arrived,service\n2025-03-03 09:00,a\n2025-03-03 09:10,b\n", "no customer has a finish"),
        ("arrived,finished\n2025-03-03 09:00,2025-03-03 09:05\n", "needs the column of services"),
    ],
)
def test_advice_says_which_column_it_lacks(content, message, saved):
    with pytest.raises(ScenarioError, match=message):
        advise(saved(content))


@pytest.mark.parametrize(
    ("page", "words"),
    [
        (
            "cp1251",
            "столовая кафе пекарня ресторан буфет киоск лавка рынок чайная пельменная блинная закусочная кофейня "
            "пиццерия шашлычная булочная кондитерская пончиковая трактир харчевня кухня терраса",
        ),
        (
            "cp1252",
            "café crêperie pâtisserie épicerie rôtisserie marché théâtre hôtel château école musée bibliothèque cinéma "
            "métro aéroport université hôpital église forêt rivière île dépôt",
        ),
    ],
)
def test_a_long_text_in_a_code_page_is_read_as_it_was_written(page, words):
    text = "".join(f"09:{minute:02},{word},yes\n" for minute, word in enumerate(words.split()))
    assert text.encode(page).decode(guess_code_page(text.encode(page))) == text
