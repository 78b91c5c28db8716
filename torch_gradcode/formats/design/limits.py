"""The sizes that a file may claim. They are checked before any memory is spent."""

MAX_FILE_BYTES = 2**26
MAX_ENTRIES = 2**26
MAX_MODULUS = 4096  # of a base block that names none


def check_entries(what: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_ENTRIES:
        raise ValueError(
            f"{what} is {rows:,} x {columns:,}, past the limit of {MAX_ENTRIES:,} entries. Use a smaller one."
        )
