"""Errors in a table that its reader may be able to get past."""

from collections.abc import Iterable

from dsr_gym.support.errors import ScenarioError


class MissingColumn(ScenarioError):
    """The lack of a column that is needed. `header` has the names that the table does have."""

    def __init__(self, message: str, header: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.header = list(header)


class BadRows(ScenarioError):
    """Rows of a table that cannot be read, whatever the others hold. The message names the first of these `lines`."""

    def __init__(self, message: str, lines: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.lines = list(lines)
