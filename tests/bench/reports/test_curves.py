"""Mean curves, the steps to pass a baseline, and the files for a paper."""

import csv
import re
import shutil
import subprocess

import pytest

from dsr_bench import load_results
from dsr_bench.reports.curve_charts import build_crossing_table, build_curve_charts
from dsr_bench.runs.earlier_results import PUBLISHED_DIRECTORY
from dsr_bench.statistics.curves import compute_mean_curves, select_baseline_thresholds
from examples import SAMPLES

UNSAFE_LABEL = r"_$\frac{$<script>&%#~^|[b]"
BASELINES = {"optimal": 1, "qptas": 0.95, "price-index": 0.93, "greedy": 0.8, "lpga": 0.6}


def make_results(curves, label="mine"):
    """Build results with one trainer. `curves` has (steps, share) points for each scenario, or None for a failure."""
    results = load_results(PUBLISHED_DIRECTORY)
    boards = results.boards[: len(curves)]
    for board, curve in zip(boards, curves, strict=True):
        optimum = board.reference.optimum

        def make_row(policy, share, board=board, optimum=optimum, **fields):
            score_fields = dict.fromkeys(["mean", "low", "high"], share and share * optimum)
            return board.rows[0].model_copy(update=score_fields | {"policy": policy, "share": share} | fields)

        trainer_fields = {"steps": 1000, "trainings": 1, "access": "simulator"}
        if curve:
            checkpoints = [(steps, share * optimum) for steps, share in curve[:-1]]
            trainer_row = make_row(
                label,
                curve[-1][1],
                steps_used=curve[-1][0],
                checkpoints=checkpoints,
                training_seeds=[0],
                **trainer_fields,
            )
        else:
            trainer_row = make_row(label, None, status="error", failed=1, **trainer_fields)
        board.rows = [*(make_row(name, share) for name, share in BASELINES.items()), trainer_row]
    return results.model_copy(update={"boards": boards})


def get_mean_curve(results):
    (curve,) = compute_mean_curves(results).values()
    return [(point.steps_used, round(point.share, 6)) for point in curve]


def test_mean_curve_uses_latest_checkpoint_without_interpolation():
    results = make_results([[(100, 0.2), (500, 0.6), (1000, 1.0)], [(300, 0.4), (1100, 0.8)]])
    assert get_mean_curve(results) == [(300, 0.3), (1000, 0.7), (1100, 0.9)]
    (curve,) = compute_mean_curves(results).values()
    item = next(item for item in results.summary if item.steps)
    assert curve[-1][1:] == (item.mean_share, item.low, item.high)


def test_failed_training_counts_as_zero_at_every_step():
    assert get_mean_curve(make_results([[(500, 0.6), (1000, 0.8)], None])) == [(500, 0.3), (1000, 0.4)]


def test_band_is_the_interval_over_scenarios():
    (curve,) = compute_mean_curves(make_results([[(500, share), (1000, 0.9)] for share in (0.4, 0.5, 0.6)])).values()
    assert (curve[0].low, curve[0].high) == pytest.approx((0.5 - 0.2484, 0.5 + 0.2484), abs=1e-4)


def test_baseline_is_passed_when_curve_stays_above_it():
    results = make_results([[(200, 0.85), (400, 0.7), (600, 0.81), (1000, 0.94)]] * 2)
    assert [name for name, _ in select_baseline_thresholds(results)] == ["lpga", "greedy", "qptas"]
    table = build_crossing_table("suite", results)
    assert (table.header[2:], table.rows) == (
        ["lpga (60.0%)", "greedy (80.0%)", "qptas (95.0%)"],
        [["1,000", "mine", "200", "600", "did not pass"]],
    )
    (plot,) = build_curve_charts(results)[1000].plots
    assert [(point.x, point.y) for point in plot.curves[0].points] == [(20, 37.5), (40, 75), (60, 47.5), (100, 15)]
    assert [height for _, height in plot.thresholds] == [100, 50, 12.5]


@pytest.fixture(scope="module")
def output_directory(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    make_results([[(500, 0.6), (1000, 0.8)], [(500, 0.7), (1000, 0.85)]], label=UNSAFE_LABEL).save(out)
    return out


def test_figures_are_single_column_pdfs_without_type3_fonts(output_directory):
    stems = ["profile", "random-standard-draw-0-budgets", "random-standard-draw-0-curves-1000"]
    assert sorted(path.stem for path in (output_directory / "paper").glob("*.pdf")) == stems
    for path in (output_directory / "paper").glob("*.pdf"):
        content = path.read_bytes()
        assert (b"/MediaBox [ 0 0 234 " in content, b"/Type3" in content) == (True, False)
    page = (output_directory / "report.html").read_text("utf-8")
    assert (page.count('class="band"'), "<script" in page, "did not pass" in page) == (1, False, True)


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs poppler")
def test_label_is_escaped_in_pdf(output_directory):
    figure = output_directory / "paper/random-standard-draw-0-curves-1000.pdf"
    assert UNSAFE_LABEL in subprocess.run(["pdftotext", figure, "-"], capture_output=True, text=True, check=True).stdout


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_paper_table_fits_one_column(output_directory, tmp_path):
    load_results(PUBLISHED_DIRECTORY).save(tmp_path, figures=False)
    tables = [output_directory / "paper/random-standard-draw-0.tex", *(tmp_path / "paper").glob("*.tex")]
    start = r"\documentclass[twocolumn]{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(start + "".join(path.read_text("utf-8") for path in tables) + r"\end{document}")
    process = subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert (process.returncode, re.findall("Overfull.*", process.stdout)) == (0, [])


def test_paper_table_groups_methods_by_access(output_directory):
    text = (output_directory / "paper/random-standard-draw-0.tex").read_text("utf-8")
    assert re.search(r"given: simulator, 1,000 steps.*& 82\.50 &.*given: model.*greedy & 80\.00 &", text, re.S)


def test_stale_figures_are_removed_and_user_files_kept(output_directory, tmp_path):
    out = shutil.copytree(output_directory, tmp_path / "out")
    (out / "paper/mine.pdf").write_text("mine")
    other = load_results(SAMPLES / "results-5")
    table = out / "paper/random-standard-draw-0.tex"
    written = table.read_bytes()
    table.write_bytes(written + b"% edited")
    with pytest.raises(FileExistsError, match="has been edited"):
        other.save(out, figures=False)
    table.write_bytes(written)
    other.save(out, figures=False)
    assert [path.name for path in (out / "paper").iterdir()] == ["mine.pdf"]


def test_curves_csv_matches_format_1(tmp_path):
    load_results(SAMPLES / "results-8").save(tmp_path, figures=False)
    with (SAMPLES / "results-8/curves.csv").open() as stored, (tmp_path / "curves.csv").open() as written:
        before, after = list(csv.DictReader(stored)), list(csv.DictReader(written))
    assert len(before) > 10
    assert [{name: item[name] for name in before[0]} for item in after] == before


def test_every_published_training_has_a_curve():
    trainings = [row for row in load_results(PUBLISHED_DIRECTORY).rows if row.steps]
    assert {row.steps for row in trainings} == {100_000, 1_000_000}
    assert min(len(row.checkpoints) for row in trainings) >= 6
