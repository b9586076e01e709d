"""The leaderboard, the online-learning benchmark, their reports and the `dsr` command."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dsr_bench.results import LearningResults, Results, load_learning, load_results
    from dsr_bench.runs.benchmark import leaderboard
    from dsr_bench.runs.online import learn
    from dsr_bench.statistics.records import Row
    from dsr_bench.task.training_task import TrainingTask

__all__ = ["LearningResults", "Results", "Row", "TrainingTask", "leaderboard", "learn", "load_learning", "load_results"]

_MODULE_BY_NAME = {
    "Results": "dsr_bench.results",
    "load_results": "dsr_bench.results",
    "Row": "dsr_bench.statistics.records",
    "TrainingTask": "dsr_bench.task.training_task",
    "leaderboard": "dsr_bench.runs.benchmark",
    "LearningResults": "dsr_bench.results",
    "load_learning": "dsr_bench.results",
    "learn": "dsr_bench.runs.online",
}


def __getattr__(name: str) -> Any:
    # A lazy import, because `dsr --help` must not wait for dsr_gym.
    from dsr_gym.support.lazy_names import imported_on_demand

    return imported_on_demand(__name__, _MODULE_BY_NAME)(name)
