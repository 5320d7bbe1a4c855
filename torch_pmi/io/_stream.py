"""One pass over a dataset in the order of its storage, for training."""

from collections.abc import Iterable, Iterator
from itertools import chain
from random import Random
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from ._dataset import ChannelDataset, Channels, reader_of
from ._reader import READ_BYTES
from ._selection import Indices

_COUNTERS = 4096  # of passes, one for each worker of each rank


class ChannelStream(IterableDataset[Tensor]):
    """Yield the links of a dataset, reading along the chunks of its files.

    Each link goes to exactly one DataLoader worker of one rank. A rank keeps the same share in
    every epoch, so this holds however the ranks are seeded. Shares differ by at most one link.

    Args:
        dataset: the links to stream: a dataset, or a path, array or tensor to make one from.
        shuffle: visit the chunks in random order, and mix their links in a buffer. Each pass has
            a new order, unless :meth:`set_epoch` has chosen one.
        generator: seeds the shuffle once, here.
        buffer_bytes: the size of that buffer, in each worker.
        read_bytes: the most to read at once. If the links that share a chunk take more than
            this, the chunk is unpacked more than once.
        rank, world_size: by default those of ``torch.distributed``, if it is initialised.
        options: arguments of :class:`ChannelDataset`, for a path, array or tensor.

    Example:
        >>> from torch_pmi.io import ChannelDataset, ChannelStream, bundled_path
        >>> stream = ChannelStream(ChannelDataset(bundled_path(), "H_ul"), shuffle=True)
        >>> next(iter(torch.utils.data.DataLoader(stream, batch_size=8))).shape
        torch.Size([8, 5, 10, 4, 32])
    """

    def __init__(
        self,
        dataset: ChannelDataset | Channels,
        *,
        shuffle: bool = False,
        generator: torch.Generator | None = None,
        buffer_bytes: int = 64 * 2**20,
        read_bytes: int = READ_BYTES,
        rank: int | None = None,
        world_size: int | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(dataset, ChannelDataset):
            dataset = ChannelDataset(dataset, **options)
        elif options:
            raise TypeError(f"ChannelStream takes no {', '.join(options)} with a ChannelDataset")
        if min(buffer_bytes, read_bytes) <= 0:
            raise ValueError(
                f"buffer_bytes and read_bytes must be positive, got {buffer_bytes} and {read_bytes}"
            )
        self._shard = None
        if rank is not None or world_size is not None:
            if rank is None or world_size is None or not 0 <= rank < world_size:
                raise ValueError(
                    f"give both rank and world_size, with 0 <= rank < world_size; "
                    f"got {rank} and {world_size}"
                )
            self._shard = rank, world_size
        self.dataset = dataset
        self._buffer_bytes, self._read_bytes = buffer_bytes, int(read_bytes)
        self._seed = int(torch.randint(2**62, (), generator=generator)) if shuffle else None
        self._start_counting(-1)

    def _start_counting(self, epoch: int) -> None:
        # In shared memory: set_epoch must reach persistent workers, and a count of passes must
        # outlive the others. The first entry is the epoch, or -1 until one is set.
        self._counts = torch.tensor([epoch] + [0] * _COUNTERS).share_memory_()

    def set_epoch(self, epoch: int) -> None:
        """Choose the order until the next call. The same seed and epoch give the same order."""
        if epoch < 0:
            raise ValueError(f"epoch must not be negative, got {epoch}")
        self._counts[0] = epoch

    def __len__(self) -> int:
        """The number of links that this rank gets."""
        return len(_share(len(self.dataset), *self._rank()))

    def __iter__(self) -> Iterator[Tensor]:
        rank, world_size = self._rank()
        info = get_worker_info()
        worker, workers = (info.id, info.num_workers) if info else (0, 1)
        # Counted here, not in the generator, so that a worker that is never asked counts as well.
        counter = 1 + (rank * workers + worker) % _COUNTERS
        passes = int(self._counts[counter])
        self._counts[counter] = passes + 1
        own = _share(len(self.dataset), rank, world_size)
        return self._links(own, _share(len(own), worker, workers), rank, worker, passes)

    def _links(
        self, own: range, part: range, rank: int, worker: int, passes: int
    ) -> Iterator[Tensor]:
        """A worker's `part` of the links that its rank owns."""
        reader, epoch = reader_of(self.dataset), int(self._counts[0])
        reader.check_stored(len(own))
        blocks = reader.blocks(own, self._read_bytes)
        if self._seed is None:
            pieces = reader.read(_cut(blocks, part), reader.check)
            yield from map(torch.from_numpy, chain.from_iterable(pieces))
            return
        seed, shuffled = f"{self._seed} {max(epoch, 0)} {rank}", list(blocks)
        Random(seed).shuffle(shuffled)  # every worker draws the same order, and takes its own part
        shuffled, seed = list(_cut(shuffled, part)), f"{seed} {worker}"
        if epoch < 0 and passes:
            # A worker reorders only its own part, so no link is lost if their counts differ.
            seed = f"{seed} {passes}"
            Random(f"{seed} blocks").shuffle(shuffled)
        pieces = reader.read(shuffled, reader.check)
        yield from map(torch.from_numpy, _mixed(pieces, self._buffer_bytes, Random(seed)))

    def _rank(self) -> tuple[int, int]:
        return self._shard or _distributed_rank() or (0, 1)

    def __getstate__(self) -> dict[str, Any]:
        # A spawned worker is outside the process group, so it is told its rank.
        return {**self.__dict__, "_shard": self._shard or _distributed_rank()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_epoch" in state:  # the first release, in which 0 also stood for no epoch
            self._start_counting(int(vars(self).pop("_epoch")) or -1)
        self._counts.share_memory_()  # a plain pickle or a deep copy is not shared


def _cut(blocks: Iterable[Indices], part: range) -> Iterator[Indices]:
    """The blocks that remain if only `part` of all their links is kept."""
    start = 0
    for block in blocks:
        if len(inside := block[max(part.start - start, 0) : max(part.stop - start, 0)]):
            yield inside
        start += len(block)


def _mixed(pieces: Iterator[np.ndarray], buffer_bytes: int, random: Random) -> Iterator[np.ndarray]:
    """Draw links from a buffer of pieces, and refill it whenever a piece is used up.

    Links are views, so counting whole pieces bounds the memory without copying any link.
    """
    buffer: list[tuple[list[np.ndarray], int]] = []
    held = 0
    while True:
        while held < buffer_bytes and (piece := next(pieces, None)) is not None:
            buffer.append((sorted(piece, key=lambda _: random.random()), piece.nbytes))
            held += piece.nbytes
        if not buffer:
            return
        slot = int(random.random() * len(buffer))
        yield buffer[slot][0].pop()
        if not buffer[slot][0]:
            held -= buffer.pop(slot)[1]


def _distributed_rank() -> tuple[int, int] | None:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return None


def _share(size: int, index: int, count: int) -> range:
    return range(size * index // count, size * (index + 1) // count)
