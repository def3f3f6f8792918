"""What can be wrong with a table, where a caller may have a better answer than stopping."""

from typing import Any

from danser_tf.errors import DanserError


class BadCell(DanserError):
    """A cell that cannot be read. The table that it came from adds the file and the line.

    `flags` are options with which it could be read, if there are any.
    """

    def __init__(self, cause: str, row: int = 0, flags: dict[str, Any] | None = None) -> None:
        super().__init__(cause)
        self.row, self.flags = row, flags or {}


class NeedsFlags(DanserError):
    """A refusal that flags would settle, such as `{"decimal": "comma"}`.

    `flags` are an example for the user. `trial` takes their place in a search for further
    refusals, where the example has a blank such as NAME.
    """

    def __init__(
        self, message: str, flags: dict[str, Any] | None = None, trial: dict[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.flags = flags or {}
        self.trial = trial or self.flags


class NoRows(DanserError):
    """A table with nothing to read. Training cannot go on, but for an update it is a quiet day."""

    hidden: Any = None  # the pairs that its events hide, if that is all it has
