"""Render the CSV files of an output directory.

Programs parse them, so each header is explicit and a column keeps its index. Append new columns at the end.
"""

from collections.abc import Iterator

from dsr_bench.statistics.aggregation import PROFILE_SHARES, Leaderboard
from dsr_bench.statistics.learning import LearningBoard, LearningLeaderboard
from dsr_bench.statistics.records import CURVES_FORMAT, Row
from dsr_gym.support.text.csv_text import as_csv

# Only a study has `{study}`: the column varied_from, and one for each variable.
RESULTS_HEADER = (
    "scenario,policy,status,rank,worst_rank,mean,stderr,low,high,share,reference,reference_kind,"
    "behind_best,behind_best_low,behind_best_high,guarantee,proof,planning_seconds,decision_seconds,note,"
    "episodes,seed,training_seeds,group,scenario_hash,versions,format,"
    "joined_share,joined_share_margin,refunded_share,refunded_share_margin,mean_wait,mean_wait_margin,"
    "{study}access,stochastic,lowest_seed_mean,highest_seed_mean,steps,steps_used,source,trainings,failed,"
    "settings,folder,reused"
)
_PAIRS_HEADER = "scenario,policy,other,difference,stderr,low,high,significant"
_SUMMARY_HEADER = (
    "policy,played,mean_share,worst_share,worst_scenario,"
    "reached_99.5,reached_99,reached_98,reached_95,reached_90,reached_80,access,low,high,steps,steps_used,source,"
    "stochastic,trainings,failed,agents"
)
_COMPARISONS_HEADER = "suite,policy,other,scenarios,difference,low,high,significant"
_CURVES_HEADER = "scenario,policy,steps,seed,steps_used,share,mean,source,format"
_LEARNING_HEADER = "scenario,learner,seed,episode,share,periods,reference,reference_kind,format"
_LEARNERS_HEADER = (
    "scenario,learner,status,rank,worst_rank,share,share_low,share_high,final_share,final_share_low,final_share_high,"
    "episodes_to_95,seconds,note,episodes,seeds,scenario_hash,reference,reference_kind,format,"
    "access,lowest_seed_share,highest_seed_share,seed,reused"
)


def render_results_csv(results: Leaderboard) -> str:
    variables = results.variables
    versions = results.sources | {"": results.versions}
    header = RESULTS_HEADER.format(study=f"varied_from,{','.join(variables)}," if variables else "")
    common_columns = {"format": results.format} | dict.fromkeys(variables)

    def build_record(row: Row) -> dict[str, object]:
        row_versions = versions.get(row.source, {}) | row.libraries
        return vars(row) | common_columns | row.varied | {"versions": " ".join(map("=".join, row_versions.items()))}

    return as_csv(header, map(build_record, results.rows))


def render_curves_csv(results: Leaderboard) -> str:
    return as_csv(_CURVES_HEADER, (vars(point) | {"format": CURVES_FORMAT} for point in results.curves))


def render_pairs_csv(results: Leaderboard) -> str:
    return as_csv(_PAIRS_HEADER, (vars(pair) for board in results.boards for pair in board.pairs))


def render_summary_csv(results: Leaderboard) -> str:
    return as_csv(_SUMMARY_HEADER, _build_summary_records(results))


def render_suites_csv(results: Leaderboard) -> str:
    records = (
        record | {"suite": name} for name, suite in results.suites.items() for record in _build_summary_records(suite)
    )
    return as_csv(f"suite,{_SUMMARY_HEADER}", records)


def render_comparisons_csv(results: Leaderboard) -> str:
    """Render the paired comparisons over all scenarios, with an empty `suite`, and then within each drawn suite."""
    groups = {"": results} | results.suites
    return as_csv(
        _COMPARISONS_HEADER,
        (vars(pair) | {"suite": name} for name, group in groups.items() for pair in group.comparisons),
    )


def _build_summary_records(results: Leaderboard) -> list[dict[str, object]]:
    return [
        vars(summary) | {f"reached_{100 * share:g}": summary.profile[share] for share in PROFILE_SHARES}
        for summary in results.summary
    ]


def render_learning_csv(results: LearningLeaderboard) -> str:
    """Render a row for every episode of every run."""

    def iterate_records() -> Iterator[dict[str, object]]:
        for board in results.boards:
            common_columns = _build_board_columns(board, results)
            for learner, runs in board.runs.items():
                for run in runs:
                    run_columns = common_columns | {"learner": learner, "seed": run.seed}
                    for episode, (share, periods) in enumerate(zip(run.shares, run.periods, strict=True), start=1):
                        yield run_columns | {"episode": episode, "share": share, "periods": periods}

    return as_csv(_LEARNING_HEADER, iterate_records())


def render_learners_csv(results: LearningLeaderboard) -> str:
    return as_csv(
        _LEARNERS_HEADER,
        (vars(row) | _build_board_columns(board, results) for board in results.boards for row in board.rows),
    )


def _build_board_columns(board: LearningBoard, results: LearningLeaderboard) -> dict[str, object]:
    """Build the columns that are common to all rows of `board`."""
    value, kind = board.reference.tightest
    return {
        "scenario": board.scenario,
        "scenario_hash": board.scenario_hash,
        "reference": value,
        "reference_kind": kind,
        "episodes": results.episodes,
        "seeds": results.seeds,
        "seed": results.seed,
        "format": results.format,
    }
