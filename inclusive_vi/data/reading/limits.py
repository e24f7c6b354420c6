"""Sizes far above real use, refused before memory is spent on them."""

from inclusive_vi.errors import InclusiveVIError

MAX_COLUMNS = 20_000
MAX_CATEGORIES = 1_000
MAX_CELLS = 500_000_000


def check_columns(count: int, what: str) -> None:
    if count > MAX_COLUMNS:
        raise InclusiveVIError(
            f"{what} has {count:,} columns; the limit is {MAX_COLUMNS:,}. If each column is an observation, "
            "transpose it. Otherwise keep fewer columns, or pass arrays to inclusive_vi.fit."
        )


def check_cells(rows: int, columns: int, what: str) -> None:
    check_columns(columns, what)
    if rows * columns > MAX_CELLS:
        raise InclusiveVIError(
            f"{what} has at least {rows:,} rows of {columns:,} columns; "
            f"the limit in memory is {MAX_CELLS:,} cells. "
            "Keep fewer, or save complete numeric rows as a .npy file, which is read from disk as needed."
        )


def check_categories(count: int, column: str) -> None:
    if count > MAX_CATEGORIES:
        raise InclusiveVIError(
            f"Column '{column}' has {count:,} categories; the limit is {MAX_CATEGORIES:,}. Leave it out with "
            "data.drop, merge rare categories, or name it in data.groups for a hierarchical model."
        )
