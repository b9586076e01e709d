"""The results of `leaderboard` and `learn`, and their loaders."""

from pathlib import Path

from dsr_bench.reports.writer import lock_output_directory, write_learning_report, write_report
from dsr_bench.statistics.aggregation import Leaderboard
from dsr_bench.statistics.learning import LEARNING_FORMAT, LearningLeaderboard
from dsr_bench.statistics.records import FORMAT
from dsr_gym.support.safe_writing import PathLike
from dsr_gym.support.stored_records import load_record


class Results(Leaderboard):
    """The rankings that `leaderboard` returns.

    Attributes:
        format: the version of results.json.
        epsilon: the share of the optimum that the QPTAS may lose.
        versions: the versions of dsr-gym and its libraries.
        boards: one for each scenario, with its `rows`, its `pairs` and its `reference`.
        sources: for each of the earlier results that were compared, its `versions`.
    """

    def save(self, folder: PathLike, *, figures: bool | None = None) -> None:
        """Write results.json, the CSV files, the Markdown and LaTeX tables, report.html, and the files for a paper.

        Args:
            folder: the output directory, which is created if needed. Only files that dsr wrote are replaced.
            figures: whether to draw the figures as PDF. By default they are, unless every row is from earlier results.
        """
        with lock_output_directory(Path(folder)):
            write_report(self, Path(folder), figures)


class LearningResults(LearningLeaderboard):
    """The rankings and learning curves that `learn` returns.

    Attributes:
        format: the version of learning.json.
        episodes: the budget of each run.
        seeds, seed: the number of runs of each learner, and the seed of the first.
        versions: the versions of dsr-gym and its libraries.
        boards: one for each scenario, with its `rows`, and `runs` that have every episode's share.
    """

    def save(self, folder: PathLike) -> None:
        """Write learning.json, the CSV files, the Markdown tables and report.html.

        Args:
            folder: the output directory, which is created if needed. Only files that dsr wrote are replaced.
        """
        with lock_output_directory(Path(folder)):
            write_learning_report(self, Path(folder))


def load_results(folder: PathLike) -> Results:
    """Read stored results, also those of an earlier release.

    Args:
        folder: the directory that `leaderboard` was given as `out`.
    """
    return load_record(Path(folder) / "results.json", Results, FORMAT)


def load_learning(folder: PathLike) -> LearningResults:
    """Read the stored results of `learn`.

    Args:
        folder: the directory that `learn` was given as `out`.
    """
    return load_record(Path(folder) / "learning.json", LearningResults, LEARNING_FORMAT)
