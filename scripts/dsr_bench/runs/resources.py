"""The resources that a leaderboard or an online benchmark holds while it runs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dsr_bench.execution.backends import open_executor
from dsr_bench.execution.executors import Executor
from dsr_bench.reports.writer import check_output_directory, lock_output_directory
from dsr_bench.runs.warm_up import PRELOAD
from dsr_gym.support.safe_writing import PathLike


@contextmanager
def open_run(
    out: PathLike | None, report_files: tuple[str, ...], jobs: int, scheduler: str | None
) -> Iterator[tuple[Executor, Path | None]]:
    """Yield the executor and the absolute output directory, which is locked and can take the `report_files`."""
    with ExitStack() as stack:
        if out is not None:
            check_output_directory(Path(out), report_files)
            stack.enter_context(lock_output_directory(Path(out)))
        executor = stack.enter_context(open_executor(jobs, scheduler, PRELOAD))
        try:
            # A function that is called in this process may change the working directory.
            yield executor, None if out is None else Path(out).absolute()
        except KeyboardInterrupt as interrupt:
            if out is not None:
                interrupt.add_note(f"Finished results are in {out}. To continue, repeat the call with resume=True.")
            raise
