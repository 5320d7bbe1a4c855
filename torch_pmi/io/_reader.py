"""The links of one or several files: which there are, and reading them a few at a time."""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from copy import copy
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ._arrays import ArraySource
from ._discovery import only_candidate
from ._errors import ChannelFileError, check_count, check_size, listing, naming, option, warn
from ._formats import list_files, open_file
from ._limits import MAX_ANTENNAS, MAX_LINKS, MAX_PACKING
from ._memory import NAME, MemorySource, is_array
from ._paths import PathSource, gigahertz, holds_paths
from ._selection import Indices, Selection, as_array, as_range, resolve
from ._source import Options, Shape, Source

READ_BYTES = 192 * 2**20
_OPEN_FILES = 4  # few, because each MAT v5 or .npz file keeps a whole variable in memory
_WINDOW = 2**20  # links whose reads are planned at once
SKIP_CURE = f"leave it out with {option('links')}, or all such links with {option('skip_invalid')}"


class Reader:
    """A *link number* counts through the files; a *position* counts through `links`."""

    kept: np.ndarray | None = None  # where `links` lie in `selected`, if some were skipped
    gaps: np.ndarray | None = None  # numbers of the links that are zero at some sample
    skipped: tuple[int, ...] = ()
    skips = False

    def __init__(self, channels: Any, options: Options, links: Selection, check: bool) -> None:
        self.files = () if is_array(channels) else tuple(list_files(channels))
        self.check = check
        self.attached: dict[int, object] = {}
        self.process = os.getpid()
        self.sources: list[Source] = []
        self.stamps = []
        if not self.files:
            with naming(NAME):
                self.sources.append(MemorySource(channels, options))
        for path in self.files:
            with naming(path):
                self.sources.append(_file_source(path, options))
                self.stamps.append(_stamp(path))
        sizes = [source.size for source in self.sources]
        with naming(self.name):
            check_count(sum(sizes), "links", MAX_LINKS)
            self.selected = self.links = resolve(links, sum(sizes), "links")
        self.starts = np.cumsum([0, *sizes])
        self._refuse_mixed_bands()
        self.link_shape = self._common_shape()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "attached": {}}

    @property
    def name(self) -> str:
        return str(self.sources[0].path)

    @property
    def title(self) -> str:
        """For messages about links that may lie in any of its files."""
        return self.name + (f" and {len(self.files) - 1} more" if len(self.files) > 1 else "")

    def _refuse_mixed_bands(self) -> None:
        # Each file finds its own variable, so a folder could mix H_dl with H_ul unnoticed.
        found = {s.label.lower(): s for s in self.sources if isinstance(s, ArraySource)}
        for name, down in found.items():
            for twin in {name.replace("dl", "ul"), name.replace("down", "up")} - {name}:
                if up := found.get(twin):
                    raise ChannelFileError(
                        f"{up.path}: holds {up.label}, but {down.path} holds {down.label}; list "
                        "only the files of one band (load_fdd and the experiments take the "
                        "others as uplink=, or --uplink)"
                    )
        stated = [(s.path, s.center_frequency) for s in self.sources if s.center_frequency]
        for (first, frequency), (path, other) in pairwise(stated):
            if not math.isclose(frequency, other, rel_tol=1e-6):
                raise ChannelFileError(
                    f"{path}: is at {gigahertz(other)}, but {first} at {gigahertz(frequency)}; "
                    "list only the files of one band"
                )

    def _stored_shapes(self) -> Iterator[tuple[Source, int, Shape]]:
        """Of the selected links. A file whose links cannot differ gives only its first."""
        kept = self.links if isinstance(self.links, range) else set(self.links.tolist())
        for source, start in zip(self.sources, self.starts.tolist(), strict=False):
            for link, stored in enumerate(source.shapes, start):
                if len(source.shapes) < source.size or link in kept:
                    yield source, link, stored

    def _common_shape(self) -> Shape:
        common: Shape = ()
        first, seen = "", set()
        for source, link, stored in self._stored_shapes():
            if stored in seen or 0 in stored:
                continue
            seen.add(stored)
            with naming(source.path):
                shape: Shape = tuple(map(len, source.options.picks(stored)))
                for end, count in zip(("rx", "tx"), shape[2:], strict=True):
                    cure = f"check the axes, or keep fewer with {option(end)}"
                    check_count(count, f"antennas as {end}", MAX_ANTENNAS, cure)
                check_size(f"a link {shape}", 8 * math.prod(shape), source.options.max_bytes)
                if common and shape != common:
                    raise ChannelFileError(
                        f"links of unequal shape (snapshot, subcarrier, rx, tx): link {link} "
                        f"is {shape}, but {first} is {common}; select what they share, as "
                        f"with {option('snapshots')}, or leave it out with {option('links')}"
                    )
            if not common:
                common, first = shape, f"link {link} of {Path(source.path).name}"
        if not common:
            raise ChannelFileError(f"{self.title}: every selected link is empty")
        return common

    def empty_links(self) -> list[int]:
        """The numbers of links without values, such as ``[]`` in a cell."""
        return [link for _, link, stored in self._stored_shapes() if 0 in stored]

    def numbers(self, positions: Indices) -> np.ndarray:
        if isinstance(self.links, range):
            return self.links.start + self.links.step * as_array(positions)
        return self.links[as_array(positions)]

    def path_of(self, link: int) -> Path | str:
        return self.sources[self._file_of(link)].path

    def _file_of(self, link: int) -> int:
        return int(self.starts.searchsorted(link, side="right")) - 1

    def narrowed(self, positions: np.ndarray) -> "Reader":
        """A reader of these links alone, which counts the others as skipped."""
        result = copy(self)
        result.selected = result.links = self.numbers(positions)
        lost = np.setdiff1d(as_array(self.links), result.links).tolist()
        result.skipped, result.kept = tuple(sorted({*self.skipped, *lost})), None
        return result

    def without_invalid(self, progress: bool) -> "Reader":
        """Read every link once, and leave out those that are empty, all zero or not finite."""
        pieces = self.survey(range(len(self.links)))
        valid, whole = np.zeros((2, len(self.links)), bool)
        with progress_bar(len(self.links), "checking", progress) as bar:
            for positions, piece in pieces:
                valid[positions] = is_valid(piece)
                whole[positions] = np.all(piece.any(axis=(3, 4)), axis=(1, 2))
                bar.update(len(piece))
        result = self._without(~valid, "empty, all zero or not finite")
        result.skips, result.gaps = True, self.numbers(np.flatnonzero(valid & ~whole))
        return result

    def without_gaps(self) -> "Reader":
        """If it skips invalid links, also leave out those that lack a direction at some sample."""
        if self.gaps is None or not self.gaps.size:
            return self
        unwanted = np.isin(as_array(self.links), self.gaps)
        return self._without(unwanted, "zero at some snapshot and subcarrier")

    def _without(self, unwanted: np.ndarray, fault: str) -> "Reader":
        if not unwanted.any():
            return self
        label = self.sources[0].label
        links = "links" if label in ("", "array") else f"links of {label}"
        if unwanted.all():
            raise ChannelFileError(f"{self.title}: all {len(unwanted)} {links} are {fault}")
        lost, positions = self.numbers(np.flatnonzero(unwanted)), np.flatnonzero(~unwanted)
        warn(
            f"{self.title}: left out {len(lost)} of {len(unwanted)} {links}, which are {fault}: "
            f"{listing(lost.tolist(), 20)}"
        )
        result = self.narrowed(positions)
        result.selected = self.selected
        result.kept = positions if self.kept is None else self.kept[positions]
        return result

    def check_stored(self, count: int) -> None:
        """Refuse to read far more than the files can hold: it would only be their fill value."""
        options = self.sources[0].options
        size = 8 * math.prod(self.link_shape) * min(count, int(self.starts[-1]))
        if size <= options.max_bytes // 4 or options.allow_external or not self.files:
            return
        stored = sum(file_size for file_size, _ in self.stamps)
        if size > MAX_PACKING * stored and all(isinstance(s, ArraySource) for s in self.sources):
            raise ChannelFileError(
                f"{self.title}: {count:,} links take {size:,} bytes, but only {stored:,} are "
                f"stored, so most were never written; select those that were with "
                f"{option('links')}, or raise {option('max_bytes')}"
            )

    def blocks(self, positions: Indices, read_bytes: int = READ_BYTES) -> Iterator[Indices]:
        """Cut `positions` wherever the next link lies in another file or in other chunks."""
        for first in range(0, len(positions), _WINDOW):
            window = positions[first : first + _WINDOW]
            links = self.numbers(window)
            files = np.searchsorted(self.starts, links, side="right") - 1
            used, inverse = np.unique(files, return_inverse=True)
            steps = np.array([self.sources[file].block_links(read_bytes) for file in used])
            blocks = (links - self.starts[files]) // steps[inverse]
            cuts = np.flatnonzero((np.diff(files) != 0) | (np.diff(blocks) != 0)) + 1
            yield from (window[a:b] for a, b in pairwise([0, *cuts.tolist(), len(window)]))

    def pieces(self, positions: Indices) -> Iterator[np.ndarray]:
        """The links at `positions` in order, a few at a time."""
        self.check_stored(len(positions))
        return self.read(self.blocks(positions), self.check)

    def survey(self, positions: Indices) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Like `pieces`, but unchecked, without empty links, and with the positions of each."""
        self.check_stored(len(positions))
        if empty := self.empty_links():
            positions = as_array(positions)[~np.isin(self.numbers(positions), empty)]
        return _located(positions, self.read(self.blocks(positions), check=False))

    def read(self, blocks: Iterable[Indices], check: bool) -> Iterator[np.ndarray]:
        for block in blocks:
            links = self.numbers(block)
            file = self._file_of(links[0])
            source = self.sources[file]
            with naming(source.path):
                for piece in source.read(self._attach(file), as_range(links - self.starts[file])):
                    if check:
                        _check_values(piece, links)
                    links = links[len(piece) :]
                    yield piece

    def _attach(self, file: int) -> object:
        if self.process != os.getpid():  # a forked worker must not use its parent's handles
            self.attached, self.process = {}, os.getpid()
        attached = self.attached.pop(file, None)
        if attached is None:
            if self.files and _stamp(self.files[file]) != self.stamps[file]:
                raise ChannelFileError("has changed since the dataset was made; make it again")
            attached = self.sources[file].attach(self.sources[file].open())
        recent = list(self.attached.items())[1 - _OPEN_FILES :]
        self.attached = dict([*recent, (file, attached)])
        return attached


def progress_bar(links: int, title: str, shown: bool) -> tqdm:
    return tqdm(total=links, unit="link", desc=title, disable=None if shown else True)


def _file_source(path: Path, options: Options) -> Source:
    with closing(open_file(path, options.max_bytes, options.allow_external)) as file:
        if options.variable is None and holds_paths(file):
            return PathSource(path, file, options)
        variable = options.variable or only_candidate(file, options.axes)
        return ArraySource(path, file, options, variable)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _located(
    positions: Indices, pieces: Iterator[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for piece in pieces:
        yield as_array(positions[: len(piece)]), piece
        positions = positions[len(piece) :]


def is_valid(piece: np.ndarray) -> np.ndarray:
    """For each link, whether it is finite and not all zero."""
    # One fast pass clears nearly all links. Squares can under- or overflow, so look again.
    rows = piece.reshape(len(piece), 1, -1).view(np.float32)
    with np.errstate(all="ignore"):
        power = (rows @ rows.swapaxes(1, 2)).ravel()
    valid = (power > 0) & (power < np.inf)
    if valid.all():
        return valid
    return np.logical_and(np.isfinite(rows).all(axis=(1, 2)), rows.any(axis=(1, 2)))


def _check_values(piece: np.ndarray, links: np.ndarray) -> None:
    valid = is_valid(piece)
    if valid.all():
        return
    index = valid.argmin()
    finite = np.isfinite(piece[index])
    fault = "is all zero"
    if not finite.all():
        where = tuple(map(int, np.unravel_index(finite.argmin(), finite.shape)))
        fault = f"holds NaN or infinity, first at (snapshot, subcarrier, rx, tx) = {where}"
    raise ChannelFileError(f"link {links[index]} {fault} (as complex64); {SKIP_CURE}")
