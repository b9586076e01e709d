"""The rows that earlier results have for the scenarios of a run."""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from dsr_bench.results import load_results
from dsr_bench.statistics.migrations import FIRST_FORMAT_WITH_FAILURES, migrate_failed_trainings
from dsr_bench.statistics.ranking import ScenarioEntry
from dsr_bench.statistics.records import Board, Row
from dsr_gym import InputWarning
from dsr_gym.support.errors import warn_of_shadowed_path
from dsr_gym.support.option_names import option
from dsr_gym.support.safe_writing import PathLike
from dsr_gym.support.wording import abridged

PUBLISHED = "published"
PUBLISHED_DIRECTORY = Path(__file__).parents[1] / PUBLISHED

_MAX_LISTED_NAMES = 5


class EarlierResults:
    """The rows that the results in `sources` have for these entries.

    Attributes:
        rows: by the name of their entry. Each is marked with its `source`.
        versions: the versions of the code behind each source.
    """

    def __init__(
        self,
        sources: PathLike | Iterable[PathLike] | None,
        entries: Sequence[ScenarioEntry],
        output_directory: PathLike | None,
    ) -> None:
        self.rows: dict[str, list[Row]] = defaultdict(list)
        self.versions: dict[str, dict[str, str]] = {}
        paths: Iterable[PathLike] = [sources] if isinstance(sources, str | os.PathLike) else sources or []
        matches: list[tuple[str, str, Row]] = []
        for label, directory in dict(map(_locate_source, paths)).items():
            if output_directory is not None and directory.resolve() == Path(output_directory).resolve():
                raise ValueError(f"the results to compare in {label} would be replaced; choose another {option('out')}")
            results = load_results(directory)
            self.versions |= {_chain_sources(source, label): versions for source, versions in results.sources.items()}
            self.versions[label] = results.versions
            needs_migration = results.format < FIRST_FORMAT_WITH_FAILURES
            for entry, board in _match_boards(entries, results.boards, label):
                rows = migrate_failed_trainings(board.rows) if needs_migration else board.rows
                matches += [(entry.name, label, row) for row in rows]
        # Earlier results may hold compared rows themselves. One that also comes from its own source is kept once.
        direct = {(name, row.key._replace(source=label), row.mean) for name, label, row in matches if not row.source}
        for name, label, row in matches:
            if not row.source or (name, row.key, row.mean) not in direct:
                self.rows[name].append(row.model_copy(update={"source": _chain_sources(row.source, label)}))


def _chain_sources(source: str, label: str) -> str:
    return f"{source} via {label}" if source else label


def _locate_source(source: PathLike) -> tuple[str, Path]:
    """Return the label and the directory of one source."""
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"{option('compare')} takes directories of results, or {PUBLISHED!r}, not {source!r:.60}")
    directory = Path(source)
    if directory.name == "results.json" and directory.is_file():
        directory = directory.parent
    has_results = (directory / "results.json").is_file()
    if source == PUBLISHED:
        if has_results:
            warn_of_shadowed_path(PUBLISHED, "set of results")
        return PUBLISHED, PUBLISHED_DIRECTORY
    if not has_results:
        raise ValueError(f"cannot compare with {source}: give {PUBLISHED!r}, or a directory that has a results.json")
    # A user's results never get the label of the published ones.
    return f"./{directory}" if str(directory) == PUBLISHED else str(directory), directory


def _match_boards(
    entries: Sequence[ScenarioEntry], boards: Sequence[Board], label: str
) -> list[tuple[ScenarioEntry, Board]]:
    """Pair each entry with the earlier board of the same fingerprint, if any. Names only break ties."""
    matches = []
    missing_names = []
    for entry in entries:
        candidates = [board for board in boards if board.rows[0].scenario_hash == entry.scenario.fingerprint]
        if candidates:
            matches.append(
                (entry, next((board for board in candidates if board.scenario == entry.name), candidates[0]))
            )
        elif any(board.scenario == entry.name for board in boards):
            raise ValueError(
                f"cannot compare with {label}: its scenario {entry.name!r} has other numbers than this one, "
                "since their fingerprints differ"
            )
        else:
            missing_names.append(entry.name)
    if not matches:
        names = dict.fromkeys(f"({board.suite})" if board.suite else board.scenario for board in boards)
        available = abridged(list(names), _MAX_LISTED_NAMES)
        raise ValueError(f"cannot compare with {label}: it has none of these scenarios, and only rows of {available}")
    if missing_names:
        message = f"{label} has no rows for {abridged(missing_names, _MAX_LISTED_NAMES)}"
        warnings.warn(message, InputWarning, stacklevel=4)
    return matches
