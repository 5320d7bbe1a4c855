"""Which user a slot of a path file stands for, so that two bands can be paired."""

import math
from collections.abc import Sequence

import numpy as np


def users_of_slots(bands: Sequence[np.ndarray], grid: tuple[int, ...]) -> list[np.ndarray] | None:
    """Number the slots of each band so that one user has the same number in all.

    Args:
        bands: the rising slots of each band, with those of blocked users where they are known.
        grid: the shape of the file's slots, whose first axis runs fastest.

    Returns None if the layout can be read in several ways, or in none.
    """
    slots, count = np.concatenate(bands), len(bands)
    if count == 1 or len(np.unique(slots)) < len(slots):  # a slot holds all bands of its user
        return list(bands)
    if users := _along_one_axis(bands, grid):
        return users
    if slots.max() < len(slots) and len(set(map(len, bands))) == 1:  # no slot is missing
        return [np.arange(len(band)) for band in bands]
    readings = [[band % length for band in bands] for length in _block_lengths(bands, grid)]
    if _separates(bands, [band % count for band in bands]):  # the bands take turns
        readings.append([band // count for band in bands])
    if readings and all(all(map(np.array_equal, readings[0], other)) for other in readings):
        return readings[0]
    return None


def _separates(bands: Sequence[np.ndarray], labels: Sequence[np.ndarray]) -> bool:
    """Whether each band has one label, and no other band has it."""
    constant = all((each == each[0]).all() for each in labels)
    return constant and len({int(each[0]) for each in labels}) == len(bands)


def _along_one_axis(bands: Sequence[np.ndarray], grid: tuple[int, ...]) -> list[np.ndarray] | None:
    """Where the band is one index of the grid, the other indices are the user."""
    sizes = [size for size in grid if size > 1]
    for axis in reversed(range(len(sizes)) if len(sizes) > 1 else []):
        stride, size = math.prod(sizes[:axis]), sizes[axis]
        if _separates(bands, [band // stride % size for band in bands]):
            return [band % stride + band // (stride * size) * stride for band in bands]
    return None


def _block_lengths(bands: Sequence[np.ndarray], grid: tuple[int, ...]) -> list[int]:
    """The extreme lengths of equal blocks, one after the other, that each hold one band."""
    ordered = sorted(bands, key=lambda band: band[0])
    shortest = max(int(band[-1]) // (i + 1) + 1 for i, band in enumerate(ordered))
    longest = min(int(band[0]) // i for i, band in enumerate(ordered) if i)
    filling, rest = divmod(math.prod(grid), len(bands))
    if not rest and shortest <= filling <= longest:
        return [filling]
    return [shortest, longest] if shortest <= longest else []
