import io
import zipfile
from datetime import datetime

import openpyxl
import pytest

from dsr_gym import ScenarioError, fit_log, import_services

HEADER = ["name", "revenue", "join_prob", "service_prob", "initial_queue"]


@pytest.fixture
def workbook(tmp_path):
    def write(*rows, merge=None, edits=()):
        """`edits` change the XML, to what programs other than openpyxl save."""
        book, content = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append(row)
        if merge:
            book.active.merge_cells(merge)
        book.save(content)
        with zipfile.ZipFile(content) as source, zipfile.ZipFile(tmp_path / "table.xlsx", "w") as target:
            for name in source.namelist():
                part = source.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
                for old, new in edits:
                    part = part.replace(old, new)
                target.writestr(name, part)
        return tmp_path / "table.xlsx"

    return write


def services(path, **options):
    return import_services(path, horizon=5, arrival_prob=1, gamma=1.2, **options).services


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_number_is_never_read_again_as_text(workbook, decimal):
    (service,) = services(workbook(HEADER, ["a", 1.125, "0,9", 0.25, 2.0]), decimal=decimal)
    assert (service.revenue, service.join_prob, service.service_prob, service.initial_queue) == (1.125, 0.9, 0.25, 2)


def test_a_number_does_not_settle_the_decimal_mark_of_text(workbook):
    path = workbook(HEADER, ["a", "1,125", 0.9, 0.25])
    with pytest.raises(ScenarioError, match=r"line 2, column 'revenue'.*`decimal="):
        services(path)
    assert services(path, decimal=",")[0].revenue == 1.125


@pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")
def test_a_logs_numbers_keep_their_values_and_are_no_dates(workbook):
    header, options = ["arrived", "service", "revenue"], {"gamma": 1.1, "join_prob": 1, "service_time": 120}
    path = workbook(header, [1.125, "a", 1.125], ["9,5", "a", "0,875"])
    fit = fit_log(path, 60, time_unit="minutes", **options)
    assert (fit.scenario.services[0].revenue, fit.scenario.horizon) == (1, 9)
    with pytest.raises(ScenarioError, match=r"line 3, column 'arrived'.*is a number"):
        fit_log(workbook(header, [datetime(2024, 3, 1, 9), "a", 1], [20240301, "a", 1]), 60, **options)


CALCULATED = (' fullCalcOnLoad="1"', "")


@pytest.mark.parametrize(
    ("cell", "edits", "message"),
    [
        ("=1+2", [], "'=1\\+2' is a formula with no stored value"),
        ("=1+2", [("<v></v>", "<v>0</v>")], "no stored value"),
        ("=1+2", [("<v></v>", ""), ('<c r="E2"', '<c r="E2" t="str"'), CALCULATED], "no stored value"),
        ("#DIV/0!", [], "is an error"),
    ],
)
def test_a_cell_without_a_value_is_not_an_empty_one(workbook, cell, edits, message):
    with pytest.raises(ScenarioError, match=f"line 2, column 'initial_queue'.*{message}"):
        services(workbook(HEADER, ["a", 1, 0.9, 0.25, cell], edits=edits))


@pytest.mark.parametrize(
    ("edits", "queue"),
    [
        ([("<v></v>", "<v>3</v>")], 3),
        ([("<v></v>", "<v>0</v>"), CALCULATED], 0),
        ([('<c r="E2"', '<c r="E2" t="str"'), CALCULATED], 0),
    ],
)
def test_a_formulas_stored_value_counts(workbook, edits, queue):
    assert services(workbook(HEADER, ["a", 1, 0.9, 0.25, "=X1"], edits=edits))[0].initial_queue == queue


def test_only_formulas_that_are_needed_stop_the_reading(workbook):
    assert len(services(workbook(["=TODAY()"], HEADER, ["a", 1, 0.9, 0.25, 0, "=B3*2"], [None] * 5 + ["=B4*2"]))) == 1
    with pytest.raises(ScenarioError, match="header of column 5"):
        services(workbook([*HEADER[:4], "=X1"], ["a", 1, 0.9, 0.25, 3]))


def test_a_merged_cell_is_not_an_empty_one(workbook):
    rows = [["my services"], HEADER, ["a", 1, 0.9, 0.25, 3], ["b", 2, 0.9, 0.25]]
    assert len(services(workbook(*rows, merge="A1:E1"))) == 2
    with pytest.raises(ScenarioError, match=r"line 4, column 'initial_queue'.*merged"):
        services(workbook(*rows, merge="E3:E4"))


def test_an_array_formula_without_values_spoils_all_its_cells(workbook):
    path = workbook(
        [*HEADER, "note", "count"], ["a", 1, 0.9, 0.25, 0, "=X1:Y1"], edits=[("<f>", '<f t="array" ref="F2:G2">')]
    )
    with pytest.raises(ScenarioError, match=r"line 2, column 'count'.*no stored value"):
        services(path)
