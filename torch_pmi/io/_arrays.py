"""Frequency responses stored as one array, or as a cell or struct array with a link in each."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ._discovery import REAL_CURE, elements, split_axes, stated_axes, stated_number
from ._errors import ChannelFileError, axis_names_hint, check_size, listing, option
from ._nodes import Array, Cell, File, Node, Struct, Unreadable, descend, to_complex
from ._selection import Indices, cover
from ._source import ATTRIBUTES, LINK_AXES, PIECE_BYTES, Options, Shape, Source

_AXES = ("link", *LINK_AXES, "complex")


class ArraySource(Source):
    def __init__(
        self, path: Path | str, file: File, options: Options, variable: str | Sequence[str]
    ) -> None:
        self.path, self.options, self.from_matlab = path, options, file.from_matlab
        self.names = tuple(map(str, np.ravel(variable)))
        if len(self.names) not in (1, 2) or len(set(self.names)) < len(self.names):
            raise ChannelFileError(
                f"{option('variable')} takes one name, or two for the real and imaginary parts; "
                f"got {variable!r}"
            )
        self.label = " + j ".join(self.names)
        unused = ["bandwidth", "carriers"] + (["band"] if options.band else [])
        options.refuse(unused, f"{self.label} is one band of frequency responses, not of paths")

        trails = [descend(file.root, name) for name in self.names]
        parts = [trail[-1] for trail in trails]
        self.is_cell = isinstance(parts[0], Cell)
        stored = [_describe(part, name) for part, name in zip(parts, self.names, strict=True)]
        shapes, is_complex = stored[0]
        if len(parts) == 2 and (is_complex or stored[0] != stored[1]):
            raise ChannelFileError(f"{listing(self.names)} must be real and of one shape")

        stated = [options.axes] if options.axes else list(filter(None, map(stated_axes, trails)))
        if stated and split_axes(stated[0]) != split_axes(stated[-1]):
            raise ChannelFileError(f"{listing(self.names)} differ in their axes: {listing(stated)}")
        self.axes = self._parse_axes(stated[0] if stated else None, shapes[0])
        self._check_complex(is_complex)
        sizes = {shape: self._fit(shape) for shape in dict.fromkeys(shapes)}
        self.shapes = [tuple(sizes[shape].get(a, 1) for a in LINK_AXES) for shape in shapes]
        self.size = len(shapes) if self.is_cell else sizes[shapes[0]].get("link", 1)
        self.chunk_links, self.link_bytes = 1, PIECE_BYTES
        self.picks: dict[Shape, dict[str | None, Indices]] = {}
        if isinstance(parts[0], Array):
            self._plan_reads(parts[0], sizes[shapes[0]])
        for name in ATTRIBUTES:
            setattr(self, name, stated_number(trails[0], name))

    def _parse_axes(self, axes: str | Sequence[str] | None, shape: Shape) -> list[str]:
        allowed = _AXES[1:] if self.is_cell else _AXES
        cure = f"pass {option('axes')} naming each in that order, {axis_names_hint(allowed)}"
        if axes is None:
            raise ChannelFileError(f"{self._has(shape)}, and its axes are not named; {cure}")
        names = split_axes(axes)
        if self.is_cell and "link" in names:
            raise ChannelFileError(
                f"the elements of {self.label} are its links; leave 'link' out of {option('axes')}"
            )
        if not set(names) <= set(allowed) or len(set(names)) < len(names):
            raise ChannelFileError(
                f"axes '{' '.join(names)}' has an unknown or repeated name. "
                f"{self._has(shape)}; {cure}"
            )
        return names

    def _has(self, shape: Shape) -> str:
        return f"{'each link of ' if self.is_cell else ''}{self.label} has shape {shape}"

    def _check_complex(self, is_complex: bool) -> None:
        ways = is_complex + (len(self.names) == 2) + ("complex" in self.axes)
        if ways == 0:
            raise ChannelFileError(f"{self.label} is real; {REAL_CURE}")
        if ways > 1:
            raise ChannelFileError(
                f"{self.label} is complex already; leave 'complex' out of {option('axes')}"
            )

    def _stored_axes(self, shape: Shape) -> list[str | None]:
        """The name of each stored axis; None for one that only MATLAB's minimum of two adds."""
        if self.from_matlab and len(shape) == 2 and len(self.axes) == 1 and 1 in shape:
            return [None, *self.axes] if shape[0] == 1 else [*self.axes, None]
        dropped = self.from_matlab and len(shape) < len(self.axes)
        if len(shape) != len(self.axes) and not dropped:
            raise ChannelFileError(
                f"{self._has(shape)}, which does not fit the {len(self.axes)} axes "
                f"'{' '.join(self.axes)}'; pass {option('axes')} with {len(shape)} names"
            )
        return list(self.axes[: len(shape)])

    def _fit(self, shape: Shape) -> dict[str | None, int]:
        if 0 in shape:
            if not self.is_cell:
                raise ChannelFileError(f"{self._has(shape)}, so it is empty")
            return dict.fromkeys(LINK_AXES, 0)  # reported by the dataset, unless it is left out
        sizes = dict(zip(self._stored_axes(shape), shape, strict=True))
        if "complex" in self.axes and sizes.get("complex") != 2:
            raise ChannelFileError(
                f"{self._has(shape)}, so the 'complex' of {option('axes')} falls on an axis of "
                f"size {sizes.get('complex', 1)}, not 2"
            )
        return sizes

    def _plan_reads(self, array: Array, sizes: dict[str | None, int]) -> None:
        picks = self._picks(array.shape, range(1))
        spans = cover([picks[axis] for axis in sizes])
        self.link_bytes = math.prod(map(len, spans)) * array.dtype.itemsize * len(self.names)
        check_size("one link as stored", self.link_bytes, self.options.max_bytes)
        if array.chunks:
            self.chunk_links = dict(zip(sizes, array.chunks, strict=True)).get("link", 1)

    def _picks(self, shape: Shape, links: Indices) -> dict[str | None, Indices]:
        if shape not in self.picks:
            sizes = self._fit(shape)
            selected = self.options.picks(tuple(sizes.get(axis, 1) for axis in LINK_AXES))
            self.picks[shape] = dict(zip(LINK_AXES, selected, strict=True))
        return {**self.picks[shape], "link": links, "complex": range(2), None: range(1)}

    def attach(self, file: File) -> list[Node]:
        return [descend(file.root, name)[-1] for name in self.names]

    def block_links(self, read_bytes: int) -> int:
        fitting = max(min(read_bytes, self.options.max_bytes) // self.link_bytes, 1)
        whole_chunks = max(PIECE_BYTES // self.link_bytes // self.chunk_links, 1) * self.chunk_links
        # What does not fit is read in equal shares, each of which unpacks the chunks again.
        return math.ceil(whole_chunks / math.ceil(whole_chunks / fitting))

    def read(self, attached: Any, links: Indices) -> Iterator[np.ndarray]:
        if not self.is_cell:
            yield from self._read_block(attached, links)
            return
        for link in links:
            yield from self._read_block([cell.child(link) for cell in attached], range(1))

    def _read_block(self, arrays: list[Array], links: Indices) -> Iterator[np.ndarray]:
        picks = self._picks(arrays[0].shape, links)
        stored = self._stored_axes(arrays[0].shape)
        present = [stored.index(axis) for axis in (*_AXES, None) if axis in stored]
        sizes = [len(picks[axis]) if axis in stored else 1 for axis in _AXES]
        parts = []
        for array in arrays:
            values = array.read([picks[axis] for axis in stored], self.options.max_bytes)
            values = values.transpose(present).reshape(sizes)
            parts += [values[..., part] for part in range(sizes[-1])]
        step = max(PIECE_BYTES // (8 * math.prod(sizes[1:-1])), 1)
        for start in range(0, len(links), step):
            with np.errstate(over="ignore"):  # the dataset reports infinite values
                piece = _contiguous(to_complex(*(part[start : start + step] for part in parts)))
            if len(links) > step and piece.base is not None:
                piece = piece.copy()  # a view would keep the whole block alive
            for position, axis in enumerate(_AXES[:-1]):
                if axis not in stored and len(picks[axis]) > 1:  # its one index, chosen again
                    piece = piece.repeat(len(picks[axis]), position)
            yield piece


def _contiguous(links: np.ndarray) -> np.ndarray:
    if len(links) > 1 and links.strides[0] == links.itemsize:
        # Links are the fastest axis. Gathering them first, then transposing in cache, is faster.
        links = np.moveaxis(np.ascontiguousarray(np.moveaxis(links, 0, -1), np.complex64), -1, 0)
    return np.ascontiguousarray(links, np.complex64)


def _describe(node: Node, name: str) -> tuple[list[Shape], bool]:
    """The shape of each element, and whether any is complex: MATLAB drops a zero imaginary part."""
    shapes, is_complex = [], False
    for index, element in enumerate(elements(node)):
        if not isinstance(element, Array):
            where = f"element {index} of {name}" if isinstance(node, Cell) else name
            if isinstance(element, Struct):
                raise ChannelFileError(
                    f"{where} is a struct with the fields {listing(list(element.names))}; "
                    f"name one in {option('variable')}, as in {name}.FIELD"
                )
            what = element.reason if isinstance(element, Unreadable) else "not a numeric array"
            raise ChannelFileError(f"{where} is {what}")
        shapes.append(element.shape)
        is_complex |= element.is_complex
    if not shapes:
        raise ChannelFileError(f"{name} is empty")
    return shapes, is_complex
