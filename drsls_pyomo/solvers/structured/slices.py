"""Named blocks of rows and columns."""

from itertools import accumulate


def consecutive(*sizes: int) -> list[slice]:
    """Slices of those sizes, one after the other."""
    return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]
