"""What the readers need to know of a `Table`, which documents each of these."""

from typing import Any, Protocol


class ReadingOptions(Protocol):
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: int | None
    sheet: str | int | None
    missing_values: Any
    # Columns that the user named show where the header is, and which digits are text.
    target: Any
    features: Any
    groups: Any
    categorical: Any
    id: Any
    where: Any
    test_where: Any
