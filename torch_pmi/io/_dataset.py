"""Random access to the links of one or several files."""

import math
import operator
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ._arrays import ArraySource
from ._discovery import only_candidate
from ._errors import MAX_BYTES, ChannelFileError, check_size, naming, option
from ._formats import Paths, list_files, open_file
from ._memory import NAME, MemorySource, is_array
from ._paths import PathSource, gigahertz, holds_paths
from ._selection import Indices, Selection, as_array, as_range, resolve
from ._source import Options, Shape, Source

Channels = Paths | np.ndarray | Tensor

READ_BYTES = 192 * 2**20
_OPEN_FILES = 4  # few, because each MAT v5 or .npz file keeps a whole variable in memory


class ChannelDataset(Dataset[Tensor]):
    """The links in a file of channels, read when they are asked for.

    ``data[i]`` is one link: QuaDRiGa's ``H`` unchanged, complex64, shaped
    ``(snapshot, subcarrier, rx, tx)``. A slice or a list of indices adds a leading link axis.

    Args:
        path: a file, a folder, or a list of them, read as one set; or an array or tensor.
        variable: a name, a dotted path into a struct, or a pair (real part, imaginary part).
            Optional where the file has one complex candidate.
        axes: names out of ``link snapshot subcarrier rx tx complex``, in MATLAB's order for MAT
            and Octave files and in Python's for others. Axes left out have size 1. A cell or
            struct array is the link axis. Optional where the file has an ``axes`` text.
        band: which centre frequency of a multi-band file, counted from 0 in storage order.
        bandwidth, carriers: for files of path coefficients, as in QuaDRiGa's ``fr``: Hz, and
            a count or positions relative to the bandwidth.
        links, snapshots, subcarriers, rx, tx: an index, a slice or a list to keep of that axis.
        check: refuse a link that holds NaN or infinity, or is all zero, when it is read.
        max_bytes: refuse a link, or a variable that only loads whole, larger than this (1 GiB).
        allow_external: follow HDF5 links and storage that point to other files.

    Attributes:
        shape: ``(link, snapshot, subcarrier, rx, tx)``, after the selections.
        files: the files of the set, in order; none for an array.
        name: what messages call the set: its first file, or "the array".
        center_frequency: in Hz, or None if the file does not say.
        snapshot_interval: the seconds between the selected snapshots, or None if the file does
            not say or they are not evenly spaced.
        speed: of the users in m/s, or None if the file does not say.

    Example:
        >>> from torch_pmi.io import ChannelDataset, bundled_path
        >>> data = ChannelDataset(bundled_path(), "H_ul", rx=0)
        >>> len(data), data[0].shape
        (50, torch.Size([5, 10, 1, 32]))
    """

    def __init__(
        self,
        path: Channels,
        variable: str | Sequence[str] | None = None,
        axes: str | Sequence[str] | None = None,
        band: int | None = None,
        bandwidth: float | None = None,
        carriers: float | Sequence[float] | np.ndarray | None = None,
        *,
        links: Selection = None,
        snapshots: Selection = None,
        subcarriers: Selection = None,
        rx: Selection = None,
        tx: Selection = None,
        check: bool = True,
        max_bytes: int = MAX_BYTES,
        allow_external: bool = False,
    ) -> None:
        selections = (snapshots, subcarriers, rx, tx)
        options = Options(
            variable, axes, band, bandwidth, carriers, selections, int(max_bytes), allow_external
        )
        self.files = () if is_array(path) else tuple(list_files(path))  # type: ignore[arg-type]
        self._check = check
        self._attached: dict[int, object] = {}
        self._process = os.getpid()
        self._sources: list[Source] = []
        self._stamps = []
        if not self.files:
            with naming(NAME):
                self._sources.append(MemorySource(path, options))
        for each in self.files:
            with naming(each), closing(open_file(each, options.max_bytes, allow_external)) as file:
                if variable is None and holds_paths(file):
                    self._sources.append(PathSource(each, file, options))
                else:
                    found = variable or only_candidate(file, axes)
                    self._sources.append(ArraySource(each, file, options, found))
                self._stamps.append(_stamp(each))
        self._starts = np.cumsum([0, *(source.size for source in self._sources)])
        with naming(self.name):
            self._links = resolve(links, int(self._starts[-1]), "links")
        self._refuse_both_directions()
        self.center_frequency = self._common_frequency()
        self.shape = (len(self._links), *self._common_shape())

    @property
    def name(self) -> str:
        return str(self._sources[0].path)

    @property
    def snapshot_interval(self) -> float | None:
        return _agreed(map(_selected_interval, self._sources))

    @property
    def speed(self) -> float | None:
        return _agreed(source.speed for source in self._sources)

    def _refuse_both_directions(self) -> None:
        """Each file finds its own variable, so a folder could mix H_dl with H_ul unnoticed."""
        found = {s.label.lower(): s for s in self._sources if isinstance(s, ArraySource)}
        for name, down in found.items():
            for twin in {name.replace("dl", "ul"), name.replace("down", "up")} - {name}:
                if up := found.get(twin):
                    raise ChannelFileError(
                        f"{up.path}: holds {up.label}, but {down.path} holds {down.label}; list "
                        "only the files of one band, and give the others as uplink= (--uplink)"
                    )

    def _common_frequency(self) -> float | None:
        stated = [(s.path, s.center_frequency) for s in self._sources if s.center_frequency]
        for (first, frequency), (path, other) in pairwise(stated):
            if not math.isclose(frequency, other, rel_tol=1e-6):
                raise ChannelFileError(
                    f"{path}: is at {gigahertz(other)}, but {first} at {gigahertz(frequency)}; "
                    "list only the files of one band"
                )
        return stated[0][1] if stated else None

    def _common_shape(self) -> Shape:
        kept = self._links if isinstance(self._links, range) else set(self._links.tolist())
        common: Shape = ()
        first, seen = "", set()
        for source, start in zip(self._sources, self._starts.tolist(), strict=False):
            for link, stored in enumerate(source.shapes, start):
                if stored in seen or (len(source.shapes) == source.size and link not in kept):
                    continue
                seen.add(stored)
                with naming(source.path):
                    if 0 in stored:
                        raise ChannelFileError(f"link {link} is empty; {_LEAVE_OUT}")
                    shape: Shape = tuple(map(len, source.options.picks(stored)))
                    check_size(f"a link {shape}", 8 * math.prod(shape), source.options.max_bytes)
                    if common and shape != common:
                        raise ChannelFileError(
                            f"links of unequal shape (snapshot, subcarrier, rx, tx): link {link} "
                            f"is {shape}, but {first} is {common}; select what they share, as "
                            f"with {option('snapshots')}, or {_LEAVE_OUT}"
                        )
                if not common:
                    common, first = shape, f"link {link} of {Path(source.path).name}"
        return common

    def __len__(self) -> int:
        return len(self._links)

    def __getitem__(self, index: int | slice | Sequence[int] | np.ndarray | Tensor) -> Tensor:
        if isinstance(index, tuple):  # data[0, 1] would look like a list of two links
            raise TypeError("only links are indexed here: write data[i][j] or data[[i, j]]")
        if isinstance(index, slice) and not range(len(self))[index]:
            return torch.empty(0, *self.shape[1:], dtype=torch.complex64)
        if isinstance(index, Tensor):
            index = index.numpy(force=True)
        if not isinstance(index, slice) and np.ndim(index) == 0:
            position = operator.index(index)  # type: ignore[arg-type]
            if not -len(self) <= position < len(self):
                raise IndexError(f"link {position} is out of range for {len(self)} links")
            return self[[position]][0]
        positions = resolve(index, len(self), "links")
        result, filled = np.empty((len(positions), *self.shape[1:]), np.complex64), 0
        for piece in self._pieces(positions):
            result[filled : filled + len(piece)] = piece
            filled += len(piece)
        return torch.from_numpy(result)

    def __iter__(self) -> Iterator[Tensor]:
        for piece in self._pieces(range(len(self))):
            yield from map(torch.from_numpy, piece)

    def __repr__(self) -> str:
        more = f" and {len(self.files) - 1} more" if len(self.files) > 1 else ""
        return f"ChannelDataset({Path(self.name).name!r}{more}, shape={self.shape})"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_attached": {}}

    def close(self) -> None:
        """Let go of the open files. The next read opens them again."""
        self._attached = {}

    def _link_numbers(self, positions: Indices) -> np.ndarray:
        """Positions in this dataset as link numbers in the files, before `links=` selected."""
        if isinstance(self._links, range):
            return self._links.start + self._links.step * as_array(positions)
        return self._links[as_array(positions)]

    def _file_of(self, link: int) -> int:
        return int(self._starts.searchsorted(link, side="right")) - 1

    def _blocks(self, positions: Indices, read_bytes: int) -> list[np.ndarray]:
        """Cut `positions` wherever the next link lies in another file or in other chunks."""
        links, starts = self._link_numbers(positions), self._starts
        files = np.searchsorted(starts, links, side="right") - 1
        used, inverse = np.unique(files, return_inverse=True)
        steps = np.array([self._sources[file].block_links(read_bytes) for file in used])
        blocks = (links - starts[files]) // steps[inverse]
        cuts = np.flatnonzero((np.diff(files) != 0) | (np.diff(blocks) != 0)) + 1
        return np.split(as_array(positions), cuts)

    def _pieces(self, positions: Indices, read_bytes: int = READ_BYTES) -> Iterator[np.ndarray]:
        """Yield the links at `positions` in order, a few at a time."""
        for block in self._blocks(positions, read_bytes):
            links = self._link_numbers(block)
            file = self._file_of(links[0])
            source = self._sources[file]
            with naming(source.path):
                for piece in source.read(self._attach(file), as_range(links - self._starts[file])):
                    if self._check:
                        _check_values(piece, links)
                    links = links[len(piece) :]
                    yield piece

    def _attach(self, file: int) -> object:
        if self._process != os.getpid():  # a forked worker must not use its parent's handles
            self._attached, self._process = {}, os.getpid()
        attached = self._attached.pop(file, None)
        if attached is None:
            source = self._sources[file]
            if self.files and _stamp(self.files[file]) != self._stamps[file]:
                raise ChannelFileError("has changed since the dataset was made; make it again")
            attached = source.attach(source.open())
        recent = list(self._attached.items())[1 - _OPEN_FILES :]
        self._attached = dict([*recent, (file, attached)])
        return attached


_LEAVE_OUT = f"leave it out with {option('links')}"


def _agreed(values: Iterable[float | None]) -> float | None:
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def _selected_interval(source: Source) -> float | None:
    if not source.snapshot_interval:
        return None
    snapshots = as_array(source.options.picks(max(source.shapes))[0])
    step = _agreed(np.diff(snapshots).tolist() or [1])
    return source.snapshot_interval * step if step and step > 0 else None


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _check_values(piece: np.ndarray, links: np.ndarray) -> None:
    # One fast pass clears nearly all links. Squares can under- or overflow, so look again.
    rows = piece.reshape(len(piece), 1, -1).view(np.float32)
    with np.errstate(all="ignore"):
        power = (rows @ rows.swapaxes(1, 2)).ravel()
    for index in np.flatnonzero(~((power > 0) & (power < np.inf))):
        bad = np.argwhere(~np.isfinite(piece[index]))
        if len(bad):
            raise ChannelFileError(
                f"link {links[index]} holds NaN or infinity, first at (snapshot, subcarrier, rx, "
                f"tx) = {tuple(bad[0].tolist())}; {_LEAVE_OUT}"
            )
        if not piece[index].any():
            raise ChannelFileError(f"link {links[index]} is all zero; {_LEAVE_OUT}")
