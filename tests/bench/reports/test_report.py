import csv
import itertools
import re
import shutil

import pytest

from dsr_baselines import Greedy
from dsr_baselines.bounds import exact_group
from dsr_bench import leaderboard, load_results
from dsr_bench.reports.charts import LogShareAxis
from dsr_bench.reports.html_page import build_regret_chart
from dsr_gym import random_scenario
from examples import scenario
from factories import Always

UNSAFE_NAME = "=1+1<script>alert(1)</script>|[b]_&%$\\x{}\x1b[31m"
CASE = scenario(
    {"name": UNSAFE_NAME, "revenue": 2, "join_prob": 1, "service_prob": 1},
    {"revenue": 1, "join_curve": [1], "capacity_pmf": [1]},
    name=UNSAFE_NAME,
    description=UNSAFE_NAME,
    arrival_prob=1,
)


@pytest.fixture(scope="module")
def output_directory(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    policies = ["lpga", {f"@{UNSAFE_NAME}": Greedy, "second": lambda scenario: Always(2)}]
    leaderboard([CASE, "food-court"], policies, 100, out=out, bound_samples=10)
    return out


@pytest.mark.slow
def test_behaviour_records_routing_and_queue_lengths(output_directory):
    second = load_results(output_directory).boards[0].behaviour["second"]
    assert (second.sent, second.queues) == ([0, 1, 0], [[0] * 6, [0, 1, 2, 3, 4, 5]])


def test_losses_record_regret_by_period_and_choice(output_directory):
    # The first service would bring 2 in each of the six periods; the second serves nobody.
    board = load_results(output_directory).boards[0]
    assert board.losses["second"].over_time == [2] * 6
    assert board.losses["second"].by_choice == [[0, 0, 0], [12, 0, 0], [0, 0, 0]]
    assert build_regret_chart(board, board.losses["second"]).choices == [("service 2", board.choice_groups[0], 1)]


def test_losses_sum_to_optimality_gap(output_directory):
    board = load_results(output_directory).boards[1]
    for row in board.rows:
        losses = board.losses[row.policy]
        assert sum(losses.over_time) == pytest.approx(row.reference - row.mean)
        assert sum(map(sum, losses.by_choice)) == pytest.approx(row.reference - row.mean)
    # LPGA loses by recommending nothing, which greedy never does.
    assert sum(board.losses["lpga"].by_choice[-1]) > 0 == sum(board.losses[f"@{UNSAFE_NAME}"].by_choice[-1])


def test_lp_slack_is_not_attributed_to_a_choice(monkeypatch):
    monkeypatch.setattr(exact_group, "_WORK", 1000)
    (board,) = leaderboard(random_scenario(60, 100), ["price-index", "greedy"], 50, bound_samples=0).boards
    index, greedy = (build_regret_chart(board, board.losses[name]) for name in ("price-index", "greedy"))
    assert (board.regret_from, index.choices, index.unavoidable_share) == ("LP bound", [], pytest.approx(1))
    assert greedy.choices
    assert greedy.unavoidable_share < 0.99


def test_log_axis_separates_decades():
    shares = [0.5, 0.9, 0.99, 0.999, 0.9999, 0.99999, 1.0]
    positions = [LogShareAxis(shares).get_position(share) for share in shares]
    assert positions[-1] == 100
    assert min(later - earlier for earlier, later in itertools.pairwise(positions)) > 10


@pytest.mark.parametrize("name", ["results.csv", "pairs.csv", "summary.csv"])
def test_no_csv_cell_is_a_formula(output_directory, name):
    with (output_directory / name).open(encoding="utf-8", newline="") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert any(cell.startswith("'@=1+1<script>") for cell in cells)
    assert not any(re.match(r"[=+@]|-\D", cell) for cell in cells)


def test_names_are_escaped_in_markdown_and_latex_and_unchanged_in_json(output_directory):
    assert r"=1+1\<script\>alert(1)\</script\>\|\[b\]\_\&%\$\\x{}\\x1b\[31m" in (
        output_directory / "results.md"
    ).read_text("utf-8")
    assert r"\textbar{}{[}b{]}\_\&\%\$\textbackslash{}x\{\}" in (output_directory / "results.tex").read_text("utf-8")
    assert load_results(output_directory).rows[0].scenario == UNSAFE_NAME


def test_names_are_escaped_in_terminal(dsr):
    CASE.save("case.json")
    for arguments in (["scenarios"], ["leaderboard", "--policy=greedy"]):
        printed = dsr(*arguments, "case.json")
        assert UNSAFE_NAME.replace("\x1b", "\\x1b") in printed.out
        assert "\x1b" not in printed.out + printed.err


@pytest.fixture(scope="module")
def study_directory(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    leaderboard(CASE, ["lpga", {UNSAFE_NAME: Greedy}], 20, out=out, vary={"demand": [0.5, 1], "gamma": [1.1, 1.2, 2]})
    return out


def test_names_are_escaped_in_study_column(study_directory):
    with (study_directory / "results.csv").open(encoding="utf-8", newline="") as file:
        assert all(row["varied_from"].startswith("'=1+1<script>") for row in csv.DictReader(file))


def test_report_renders_offline_at_wide_and_narrow_viewports(output_directory, study_directory):
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if path is None:
        pytest.skip("no Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path) as browser:
        for width in (1280, 360):
            page, events = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
            for kind in ("request", "console", "pageerror"):
                page.on(kind, lambda event, events=events: events.append(event))
            page.goto((output_directory / "report.html").as_uri())
            assert len(events) == 1
            assert page.locator("script").count() == 0
            assert page.locator("#scenario-1 h2").inner_text() == UNSAFE_NAME.replace("\x1b", "\\x1b")
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            lpga = page.locator("#scenario-2 .track").nth(1)
            positions = [lpga.locator(part).bounding_box()["x"] for part in (".floor", ".dot")]
            assert positions == sorted(set(positions))
            assert page.locator("#scenario-2 .behaviour polygon").count() == 3 * 10
            assert page.locator("#scenario-2 .losses polygon").count() == 3
            assert UNSAFE_NAME.replace("\x1b", "\\x1b") in page.locator("#scenario-1 .choices").first.inner_text()
            page.goto((study_directory / "report.html").as_uri())
            assert page.locator("script").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.locator(".study figcaption").all_inner_texts() == ["gamma=1.1", "gamma=1.2", "gamma=2"]
            assert page.locator(".study circle").count() == page.locator(".study .margin").count() == 2 * 2 * 3
