"""The largest matrices that are built, and the checks on sizes that come from users."""

import operator
from typing import Any

MAX_WORLD_SIZE = 4096
MAX_ENTRIES = 2**26


def fits(rows: int, columns: int) -> bool:
    return rows * columns <= MAX_ENTRIES


def check_entries(what: str, rows: int, columns: int) -> None:
    """Refuse a matrix that is too large, before any memory is spent on it."""
    if not fits(rows, columns):
        raise ValueError(
            f"{what} needs a {rows:,} x {columns:,} matrix, past the limit of {MAX_ENTRIES:,} entries. "
            "Choose a smaller design."
        )


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return ``value`` as an int, or say which values ``name`` takes."""
    wanted = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number {wanted}, not {value!r}.")
    number = operator.index(value)
    if number < least or (most is not None and number > most):
        raise ValueError(f"{name} must be a whole number {wanted}, not {number}.")
    return number
