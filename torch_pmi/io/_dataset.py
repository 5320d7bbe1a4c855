"""Random access to the links of one or several files."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ._errors import MAX_BYTES, ChannelFileError
from ._formats import Paths
from ._reader import SKIP_CURE, Reader
from ._selection import Selection, as_numbers, resolve
from ._source import Options, Source

Channels = Paths | np.ndarray | Tensor


class ChannelDataset(Dataset[Tensor]):
    """The links in a file of channels, read when they are asked for.

    ``data[i]`` is one link: QuaDRiGa's ``H`` unchanged, complex64, shaped
    ``(snapshot, subcarrier, rx, tx)``. A slice or a list of indices adds a leading link axis.

    Args:
        path: a file, a folder, or a list of them, read as one set; or an array or tensor.
        variable: a name, a path such as ``scene.user.channel`` or ``out[1]`` (one cell, counted
            from 0), or a pair (real part, imaginary part). Optional where the file has one
            complex candidate.
        axes: names out of ``link snapshot subcarrier rx tx complex``, in MATLAB's order for MAT
            and Octave files and in Python's for others. Axes left out have size 1, ``_`` drops one
            of size 1, and axes of one name merge, the later one running fastest. Cells and struct
            arrays are the link axis. Optional where the file has an ``axes`` text.
        band: which centre frequency of a multi-band file, counted from 0 in storage order.
        bandwidth, carriers: for files of path coefficients, as in QuaDRiGa's ``fr``: Hz, and
            a count or positions relative to the bandwidth.
        links, snapshots, subcarriers, rx, tx: an index, a slice or a list to keep of that axis.
        check: refuse a link that holds NaN or infinity, or is all zero, when it is read.
        skip_invalid: read all links now, leave out those and empty ones, and warn of them.
        progress: show a progress bar for that.
        max_bytes: refuse a link, or a variable that only loads whole, larger than this (1 GiB).
        allow_external: follow HDF5 links and storage that point to other files.

    Attributes:
        shape: ``(link, snapshot, subcarrier, rx, tx)``, after the selections.
        files: the files of the set, in order; none for an array.
        name: what messages call the set: its first file, or "the array".
        skipped: the links that ``skip_invalid`` left out, counted as ``links`` counts them.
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

    shape: tuple[int, ...]
    files: tuple[Path, ...]
    name: str
    skipped: tuple[int, ...]
    center_frequency: float | None
    snapshot_interval: float | None
    speed: float | None
    _reader: Reader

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
        skip_invalid: bool = False,
        progress: bool = False,
        max_bytes: int = MAX_BYTES,
        allow_external: bool = False,
    ) -> None:
        selections = (snapshots, subcarriers, rx, tx)
        variable, axes = (v.tolist() if isinstance(v, np.ndarray) else v for v in (variable, axes))
        options = Options(
            variable, axes, band, bandwidth, carriers, selections, int(max_bytes), allow_external
        )
        reader = Reader(path, options, links, check)
        if skip_invalid:
            reader = reader.without_invalid(progress)
        elif empty := reader.empty_links():
            link = empty[0]
            raise ChannelFileError(f"{reader.path_of(link)}: link {link} is empty; {SKIP_CURE}")
        vars(self).update(_attributes(reader))

    def __len__(self) -> int:
        return len(self._reader.links)

    def __getitem__(self, index: int | slice | Sequence[int] | np.ndarray | Tensor) -> Tensor:
        if isinstance(index, tuple):  # data[0, 1] would look like a list of two links
            raise TypeError("only links are indexed here: write data[i][j] or data[[i, j]]")
        if isinstance(index, slice) and not range(len(self))[index]:
            return torch.empty(0, *self.shape[1:], dtype=torch.complex64)
        if not isinstance(index, slice | range | list) and (one := as_numbers(index)).ndim == 0:
            position = operator.index(one.item())
            if not -len(self) <= position < len(self):
                raise IndexError(f"link {position} is out of range for {len(self)} links")
            return self[[position]][0]
        positions = resolve(index, len(self), "links")
        pieces = self._reader.pieces(positions)
        result, filled = np.empty((len(positions), *self.shape[1:]), np.complex64), 0
        for piece in pieces:
            result[filled : filled + len(piece)] = piece
            filled += len(piece)
        return torch.from_numpy(result)

    def __iter__(self) -> Iterator[Tensor]:
        for piece in self._reader.pieces(range(len(self))):
            yield from map(torch.from_numpy, piece)

    def __repr__(self) -> str:
        more = f" and {len(self.files) - 1} more" if len(self.files) > 1 else ""
        return f"ChannelDataset({Path(self.name).name!r}{more}, shape={self.shape})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_reader" not in state:  # the first release kept the reader's state in the dataset
            reader = Reader.__new__(Reader)
            for name in ("check", "attached", "process", "sources", "stamps", "starts", "links"):
                setattr(reader, name, vars(self).pop(f"_{name}"))
            reader.files, reader.link_shape = self.files, self.shape[1:]
            reader.selected = reader.links
            vars(self).update(_attributes(reader))

    def close(self) -> None:
        """Let go of the open files. The next read opens them again."""
        self._reader.attached = {}


def reader_of(data: ChannelDataset) -> Reader:
    return data._reader


def with_reader(data: ChannelDataset, reader: Reader) -> ChannelDataset:
    """`data`, or a copy of it that has the links of `reader`."""
    if reader is not data._reader:
        data = copy(data)
        vars(data).update(_attributes(reader))
    return data


def _attributes(reader: Reader) -> dict[str, Any]:
    frequencies = (source.center_frequency for source in reader.sources)
    return {
        "_reader": reader,
        "shape": (len(reader.links), *reader.link_shape),
        "files": reader.files,
        "name": reader.name,
        "skipped": reader.skipped,
        "center_frequency": next(filter(None, frequencies), None),
        "snapshot_interval": _agreed(map(_selected_interval, reader.sources)),
        "speed": _agreed(source.speed for source in reader.sources),
    }


def _agreed(values: Iterable[float | None]) -> float | None:
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def _selected_interval(source: Source) -> float | None:
    if not source.snapshot_interval:
        return None
    try:
        snapshots = resolve(source.options.selections[0], max(source.shapes)[0], "snapshots")
    except ChannelFileError:  # none of this file's links is selected
        return None
    steps = np.diff(snapshots[:2] if isinstance(snapshots, range) else snapshots)
    step = _agreed(steps.tolist() or [1])
    return source.snapshot_interval * step if step and step > 0 else None
