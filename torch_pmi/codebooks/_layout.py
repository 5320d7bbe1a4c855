"""Which beams and phases each Type-I index selects: TS 38.214, Tables 5.2.2.2.1-1 to -12.

The names l, m, n and p are the standard's: v(l, m) is a beam, φ(n) the phase between the
polarisations, and θ(p) the phase between the two halves of a split panel.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ._checks import check_integers

OVERSAMPLING = 4  # O1 and O2, along every side that has more than one element

# (N1, N2): the two-port codebook, then Table 2.
PANELS = (
    *((1, 1), (2, 1), (2, 2), (4, 1), (3, 2), (6, 1), (4, 2)),
    *((8, 1), (4, 3), (6, 2), (12, 1), (4, 4), (8, 2), (16, 1)),
)

# Table 4: the second beam's offset for each i13, in units of (O1, O2).
_RANK_3_AND_4_OFFSETS = {
    (2, 1): [(1, 0)],
    (4, 1): [(1, 0), (2, 0), (3, 0)],
    (6, 1): [(1, 0), (2, 0), (3, 0), (4, 0)],
    (2, 2): [(1, 0), (0, 1), (1, 1)],
    (3, 2): [(1, 0), (0, 1), (1, 1), (2, 0)],
}


@dataclass(frozen=True)
class Layout:
    """A configuration that the standard allows, and the meaning of its indices."""

    n1: int
    n2: int
    rank: int
    mode: int

    def __post_init__(self) -> None:
        check_integers(n1=self.n1, n2=self.n2, rank=self.rank, mode=self.mode)
        if (self.n1, self.n2) not in PANELS:
            raise ValueError(
                f"(n1, n2) = ({self.n1}, {self.n2}) is not a Type-I panel; with 2·n1·n2 ports, "
                f"the standard allows {', '.join(map(str, PANELS))}"
            )
        if not 1 <= self.rank <= min(self.ports, 8):
            raise ValueError(
                f"rank={self.rank} is out of range; with {self.ports} ports, "
                f"the standard allows ranks 1 to {min(self.ports, 8)}"
            )
        if self.mode not in (1, 2):
            raise ValueError(f"mode={self.mode} is unknown; the standard allows modes 1 and 2")

    def __str__(self) -> str:
        return f"n1={self.n1}, n2={self.n2}, rank={self.rank}, mode={self.mode}"

    @property
    def ports(self) -> int:
        return 2 * self.n1 * self.n2

    @property
    def grid(self) -> tuple[int, int]:
        """The number of beams along each side, (N1·O1, N2·O2)."""
        first, second = (n * OVERSAMPLING if n > 1 else 1 for n in (self.n1, self.n2))
        return first, second

    @property
    def splits_panel(self) -> bool:
        """Whether the two halves of the panel each send one shorter beam, ṽ(l, m)."""
        return self.rank in (3, 4) and self.ports >= 16

    @property
    def groups_beams(self) -> bool:
        """Whether i1 selects a group of four beams and i2 one of them. Else mode 2 is mode 1."""
        return self.mode == 2 and self.rank <= 2 and self.ports > 2

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """The number of values of (i11, i12, i13, i2); 1 for an index that is not reported."""
        i11, i12 = self.grid
        i2 = 4 if self.rank == 1 else 2
        if self.groups_beams:
            i11, i12, i2 = i11 // 2, max(i12 // 2, 1), 4 * i2
        elif self.splits_panel or (self.rank >= 7 and (self.n1, self.n2) == (4, 1)):
            i11 //= 2
        elif self.rank >= 7 and self.n1 > self.n2 == 2:
            i12 //= 2
        return i11, i12, len(self._beam_offsets()), i2

    @property
    def widths(self) -> tuple[int, ...]:
        """The bits of (i11, i12, i13, i2) in TS 38.212, Table 6.3.1.1.2-1: ⌈log₂ size⌉ each."""
        return tuple(int(size - 1).bit_length() for size in self.sizes)

    def position(self, indices: list[Tensor]) -> Tensor:
        """Return the position in the codebook of (i11, i12, i13, i2)."""
        pmi = indices[0]
        for index, size in zip(indices[1:], self.sizes[1:], strict=True):
            pmi = pmi * size + index
        return pmi

    def indices(self, pmi: Tensor | None = None) -> tuple[Tensor, ...]:
        """Return (i11, i12, i13, i2) at the positions `pmi`; by default, for all N precoders."""
        sizes = self.sizes
        if pmi is None:
            pmi = torch.arange(math.prod(sizes))
        # torch.unravel_index would do, but its first call is slow: it imports sympy.
        return tuple(pmi // math.prod(sizes[k + 1 :]) % size for k, size in enumerate(sizes))

    def selections(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return l and m, `(N, beams)`, and n, `(N,)`, for all N precoders."""
        first, second, i13, n = self.indices()
        if self.groups_beams:
            phases = self.sizes[-1] // 4
            member, n = n // phases, n % phases
            if self.n2 == 1:  # four in a row, so that neighbouring groups overlap
                first = 2 * first + member
            else:
                first, second = 2 * first + member % 2, 2 * second + member // 2
        offsets = OVERSAMPLING * torch.tensor(self._beam_offsets())[i13]
        beams = (torch.stack([first, second], -1)[:, None] + offsets) % torch.tensor(self.grid)
        return beams[..., 0], beams[..., 1], n

    def _beam_offsets(self) -> list[list[tuple[int, int]]]:
        """For each i13, the offset of each beam from the first, in units of (O1, O2)."""
        row = [(0, 0), (1, 0), (2, 0), (3, 0)]
        square = [(0, 0), (1, 0), (0, 1), (1, 1)]
        if self.rank == 1:
            return [[(0, 0)]]
        if self.splits_panel:  # i13 is p, and moves no beam
            return [[(0, 0)]] * 4
        if self.rank >= 7:
            return [row if self.n2 == 1 else square]
        if self.rank >= 5:
            return [row[:3] if self.n2 == 1 else [(0, 0), (1, 0), (1, 1)]]
        if self.rank >= 3:
            offsets = _RANK_3_AND_4_OFFSETS[self.n1, self.n2]
        elif self.n2 == 1:  # from here on, Table 3
            offsets = row[: self.n1]
        elif self.n1 == self.n2:
            offsets = square
        else:
            offsets = [(0, 0), (1, 0), (0, 1), (2, 0)]
        return [[(0, 0), offset] for offset in offsets]
