"""Check the layout of a MAT v5 variable before SciPy decodes it.

SciPy trusts what a file declares: it allocates any number of elements, recurses to any depth and
crashes on an unknown type. This goes through the same elements in the same order, and keeps none.
"""

import math
import struct

from ._errors import ChannelFileError
from ._limits import MAX_DEPTH, MAX_ELEMENTS
from ._nodes import TOO_DEEP, TOO_WIDE, Unreadable

CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17
NUMBERS, COMPLEX_FLAG = range(6, 16), 0x800
_MATRIX = 14
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MOST_FIELDS = 2**14  # SciPy compares each field's name with all the others


class Refused(ChannelFileError):
    """The variable is beyond a limit."""

    def __init__(self, node: Unreadable) -> None:
        super().__init__(f"a variable is {node.reason}")
        self.node = node


def element(content: memoryview, offset: int, endian: str) -> tuple[int, memoryview, int]:
    """The type and bytes of the data element at `offset`, and where the next one starts."""
    kind, size = struct.unpack_from(endian + "II", content, offset)
    if short_size := kind >> 16:  # up to four bytes share the tag's eight
        return kind & 0xFFFF, content[offset + 4 : offset + 4 + short_size], offset + 8
    if offset + 8 + size > len(content):
        raise ChannelFileError("truncated or damaged: a variable declares more than it holds")
    return kind, content[offset + 8 : offset + 8 + size], offset + 8 + -(-size // 8) * 8


def check_layout(content: memoryview, offset: int, endian: str) -> None:
    waiting, total = [1], 0  # at each depth, the arrays that are still to come
    while waiting:
        if not waiting[-1]:
            waiting.pop()
            continue
        waiting[-1] -= 1
        if len(waiting) > MAX_DEPTH + 1:
            raise Refused(TOO_DEEP)
        offset, inner, slots = _skip_array(content, offset, endian)
        total += slots
        if total > MAX_ELEMENTS:
            raise Refused(TOO_WIDE)
        waiting.append(inner)


def _skip_array(content: memoryview, offset: int, endian: str) -> tuple[int, int, int]:
    """Where its own data end, how many arrays follow inside it, and the slots that it needs."""

    def take() -> memoryview:
        nonlocal offset
        kind, values, offset = element(content, offset, endian)
        if kind not in _VALUE_TYPES:
            raise ChannelFileError(f"damaged: holds values of the unknown type {kind}")
        return values

    kind, size = struct.unpack_from(endian + "II", content, offset)
    if kind != _MATRIX:
        raise ChannelFileError(f"damaged: holds an element of type {kind} in place of an array")
    if size == 0:
        return offset + 8, 0, 0
    (flags,) = struct.unpack_from(endian + "I", content, offset + 16)
    kind, parts, offset = flags & 0xFF, 2 if flags & COMPLEX_FLAG else 1, offset + 24
    dimensions = take()
    take()  # the name
    if kind == OPAQUE:  # it has three texts instead
        take()
        return offset, 1, 1
    shape = struct.unpack(f"{endian}{len(dimensions) // 4}I", dimensions)
    count = math.prod(shape)
    if kind in NUMBERS or kind == SPARSE:
        for _ in range(parts + 2 * (kind == SPARSE)):
            take()
        return offset, 0, 0
    if kind == CHAR and shape:  # SciPy pads text that has no bytes
        padding = math.prod(filter(None, shape)) - len(take())
        return offset, 0, max(padding, 0)
    if kind in (STRUCT, OBJECT):
        if kind == OBJECT:
            take()  # the name of its class
        (name_bytes,) = struct.unpack(endian + "i", take())
        fields = len(take()) // name_bytes
        if not 0 <= fields <= _MOST_FIELDS:
            raise ChannelFileError(
                f"declares {fields:,} fields, outside the limit of {_MOST_FIELDS:,}"
            )
        return offset, count * fields, max(count, 1) * max(fields, 1)
    if kind in (CELL, FUNCTION):
        count = count if kind == CELL else 1
        return offset, count, count
    raise ChannelFileError(f"damaged: holds an array of the unknown class {kind}")
