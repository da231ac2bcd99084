"""How large a table may be. Past these sizes, reading would exhaust a typical machine."""

from smcrun.support.errors import InputError

MAX_BYTES = 1_000_000_000
MAX_CELLS = 100_000_000


def check_bytes(size: int, source: str) -> None:
    """Refuses a file, or the unpacked contents of one, past the limit."""
    if size > MAX_BYTES:
        raise InputError(
            f"{source} holds more than {MAX_BYTES / 1e6:,.0f} MB, the limit for a table. "
            "Keep only the columns that the model uses, or split the rows and use `smcrun update`.",
            ("data", "path"),
        )


def check_cells(rows: int, columns: int, source: str) -> None:
    """Refuses a table with too many cells."""
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{source} has at least {rows:,} rows of {columns:,} columns; "
            f"the limit for a table is {MAX_CELLS:,} cells.",
            ("data", "path"),
        )
