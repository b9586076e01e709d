import pandas as pd
import pytest
from pydantic import create_model

from dsr_bench import Row, load_learning, load_results
from dsr_bench.reports.csv_files import render_results_csv
from examples import SAMPLES


@pytest.mark.parametrize(("sample", "load"), [("results-4", load_results), ("learning-1", load_learning)])
def test_released_columns_keep_their_indices(sample, load, tmp_path):
    load(SAMPLES / sample).save(tmp_path)
    released = sorted((SAMPLES / sample).glob("*.csv"))
    assert released
    for file in released:
        before, after = (list(pd.read_csv(path, nrows=0)) for path in (file, tmp_path / file.name))
        assert after[: len(before)] == before


def test_new_row_field_moves_no_column():
    results = load_results(SAMPLES / "results-5")
    before = render_results_csv(results)
    fields = {name: (field.annotation, field) for name, field in Row.model_fields.items()}
    extended_row = create_model("Wider", newcomer=(int, 7), **fields)
    for board in results.boards:
        board.rows[:] = [extended_row(**vars(row)) for row in board.rows]
    assert next(iter(vars(results.rows[0]))) == "newcomer"
    assert render_results_csv(results) == before
