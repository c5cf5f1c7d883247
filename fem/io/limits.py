"""The largest meshes and arrays that are read. A header that claims more is refused before anything is allocated."""

MOST_POINTS = 100_000_000
MOST_CELLS = 600_000_000  # a solid has about six tetrahedra a point
MOST_VALUES = 10_000_000_000  # in one array
MOST_FILE_BYTES = 64_000_000_000  # of a mesh file, once unpacked


def check_size(count: int, limit: int, what: str) -> int:
    """`count` as an `int`, if it is a possible number of `what` (a plural noun) and within `limit`."""
    count = int(count)
    if count < 0:
        raise ValueError(f"it claims {count:,} {what}, so it is damaged. Export it again.")
    if count > limit:
        raise ValueError(
            f"it claims {count:,} {what}, and the limit is {limit:,}. "
            "If it is not damaged, export a smaller part or a coarser mesh."
        )
    return count
