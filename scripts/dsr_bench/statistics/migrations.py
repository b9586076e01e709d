"""Convert rows of older result formats for a comparison. Formats before 7 omit failed trainings."""

import re
from collections import defaultdict
from collections.abc import Sequence

from dsr_bench.methods.specs import RowKey
from dsr_bench.methods.status import ERROR, OK
from dsr_bench.statistics.records import Row
from dsr_bench.statistics.seeds import describe_failures

FIRST_FORMAT_WITH_FAILURES = 7
_OMITTED_SEEDS_PATTERN = re.compile(r"without (?P<failed>\d+) seeds? that did not play")
_SEED_LABEL_PATTERN = re.compile(r"(?P<method>.*) seed \d+")


def migrate_failed_trainings(rows: Sequence[Row]) -> list[Row]:
    """Convert one scenario's rows from before format 7, so that a failed training counts as zero revenue."""
    migrated_rows = []
    failed_seeds: dict[RowKey, list[Row]] = defaultdict(list)
    for row in rows:
        is_failed_training = row.status == ERROR and row.steps
        if is_failed_training and (match := _SEED_LABEL_PATTERN.fullmatch(row.policy)):
            row = row.model_copy(update={"group": match["method"]})
            failed_seeds[row.group_key].append(row)
        elif is_failed_training:
            row = row.model_copy(update={"trainings": 1, "failed": 1})
        elif row.status == OK and not row.group:
            row = _rescale_group_row(
                row, success_count=sum(other.group_key == row.key for other in rows if other.group) or 1
            )
        migrated_rows.append(row)
    for key, seed_rows in failed_seeds.items():
        if all(row.key != key for row in rows):
            group_fields = {"policy": key.method, "group": "", "trainings": len(seed_rows), "failed": len(seed_rows)}
            migrated_rows.append(seed_rows[0].model_copy(update=group_fields))
    return migrated_rows


def _rescale_group_row(row: Row, success_count: int) -> Row:
    """Rescale the row of a seed group with `success_count` successful seeds. The interval keeps its upper endpoint."""
    match = _OMITTED_SEEDS_PATTERN.search(row.note)
    if not match or row.mean is None or row.low is None:
        return row.model_copy(update={"trainings": success_count if row.steps or success_count > 1 else None})
    failed_count = int(match["failed"])
    training_count = success_count + failed_count
    return row.model_copy(
        update={
            "mean": row.mean * success_count / training_count,
            "low": row.low * success_count / training_count,
            "lowest_seed_mean": 0.0 if success_count > 1 else None,
            "trainings": training_count,
            "failed": failed_count,
            "note": _OMITTED_SEEDS_PATTERN.sub(describe_failures(failed_count, training_count), row.note),
        }
    )
