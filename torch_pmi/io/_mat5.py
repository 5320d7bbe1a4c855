"""MAT v5, v6 and v7: one format, in which a variable can only be loaded whole.

SciPy decodes the values. The headers are read here because SciPy's listing does not say which
variables are complex or how large they unpack, and it would scan the file again for each one.
"""

import io
import math
import struct
import zlib
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ._errors import ChannelFileError, check_size
from ._mat5_layout import COMPLEX_FLAG, NUMBERS, OBJECT, OPAQUE, Refused, check_layout, element
from ._nodes import CLASS_OBJECT, Cell, File, Node, Struct, Unreadable, from_numpy

_HEADER_BYTES, _COMPRESSED = 128, 15


@dataclass
class _Entry:
    start: int
    stored_bytes: int
    unpacked_bytes: int
    flags: int
    shape: tuple[int, ...]


def open_mat5(path: Path, max_bytes: int, allow_external: bool) -> File:
    entries = _list_variables(path)

    def load(name: str) -> Any:
        from scipy.io import loadmat

        entry = entries[name]
        what = f"variable {name!r}, which MAT files before v7.3 only give whole,"
        check_size(what, entry.unpacked_bytes, max_bytes)
        alone = _unpacked(path, entry)
        with alone.getbuffer() as content:
            check_layout(content, _HEADER_BYTES, _endian(bytes(content[:_HEADER_BYTES])))
        return loadmat(alone)[name]

    @lru_cache(maxsize=2)  # a struct is looked into several times
    def variable(name: str) -> Node:
        flags, shape = entries[name].flags, entries[name].shape
        if flags & 0xFF in (OBJECT, OPAQUE):
            return CLASS_OBJECT
        if flags & 0xFF in NUMBERS:
            if min(shape, default=0) < 0 or math.prod(shape) > entries[name].unpacked_bytes:
                raise ChannelFileError(f"damaged: {name} declares shape {shape}, but holds less")
            dtype = np.dtype(np.complex64 if flags & COMPLEX_FLAG else np.float32)
            return from_numpy(shape, dtype, cache(lambda: load(name)))
        try:
            return _node(load(name))
        except Refused as refusal:  # other variables can still be read
            return refusal.node

    return File("MAT v5-v7", Struct(entries, variable), from_matlab=True)


def _list_variables(path: Path) -> dict[str, _Entry]:
    entries, end = {}, path.stat().st_size
    with open(path, "rb") as stream:
        endian = _endian(stream.read(_HEADER_BYTES))
        while (start := stream.tell()) < end:
            tag = stream.read(8)
            kind, size = struct.unpack(endian + "II", tag)
            if start + 8 + size > end:
                raise ChannelFileError(f"truncated: {start + 8 + size - end:,} bytes are missing")
            head = stream.read(min(size, 4096))
            head = (
                zlib.decompressobj().decompress(head, 1024) if kind == _COMPRESSED else tag + head
            )
            unpacked, flags = struct.unpack_from(endian + "4xI8xI", head)
            _, first, offset = element(memoryview(head), 24, endian)
            if flags & 0xFF == OPAQUE:  # objects of classdef classes have no dimensions
                name, shape = first, ()
            else:
                name = element(memoryview(head), offset, endian)[1]
                shape = struct.unpack(f"{endian}{len(first) // 4}i", first)
            if name:  # the nameless one is MATLAB's store of object contents
                entries[str(name, "latin1")] = _Entry(start, 8 + size, unpacked, flags, shape)
            stream.seek(start + 8 + size)
    return entries


def _endian(header: bytes) -> str:
    return "<" if header.endswith(b"IM") else ">"


def _unpacked(path: Path, entry: _Entry) -> io.BytesIO:
    """An uncompressed MAT file that holds this variable alone."""
    alone = io.BytesIO()
    with open(path, "rb") as stream:
        alone.write(header := stream.read(_HEADER_BYTES))
        stream.seek(entry.start)
        tag = stream.read(8)
        packed = struct.unpack(_endian(header) + "I4x", tag)[0] == _COMPRESSED
        if not packed:
            alone.write(tag)
        unpacker = zlib.decompressobj()
        for done in range(8, entry.stored_bytes, 2**16):
            piece = stream.read(min(entry.stored_bytes - done, 2**16))
            alone.write(unpacker.decompress(piece) if packed else piece)
            if alone.tell() > 2 * entry.unpacked_bytes + 4096:  # writers miscount a little
                raise ChannelFileError("damaged: a variable unpacks to more than it declares")
    alone.seek(0)
    return alone


def _node(value: Any) -> Node:
    from scipy.io.matlab import MatlabObject, MatlabOpaque

    if isinstance(value, MatlabObject | MatlabOpaque):
        return CLASS_OBJECT
    if value is None:
        return Struct((), _node)  # what SciPy makes of a struct without fields
    if type(value) is not np.ndarray:
        return Unreadable("a sparse matrix or a function handle")
    if not value.dtype.hasobject:
        return from_numpy(value.shape, value.dtype, lambda: value)
    flat = value.ravel(order="F")
    if not value.dtype.names:
        return Cell(flat.size, lambda i: _node(flat[i]))

    def record(index: int) -> Struct:
        return Struct(value.dtype.names or (), lambda name: _node(flat[name][index]))

    return record(0) if flat.size == 1 else Cell(flat.size, record)
