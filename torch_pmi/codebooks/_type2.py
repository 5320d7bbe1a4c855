"""What the indices of an enhanced Type-II report mean: TS 38.214, clause 5.2.2.2.5, at rank 1.

A precoder is a sparse sum of L spatial DFT beams on each polarisation, times M delay taps, which
are DFT vectors over the subbands. The names L, M, K0, q, n, n3, k1, k2 and c are the standard's.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ._checks import check_integers
from ._dft import dft
from ._layout import OVERSAMPLING, PANELS

MAX_SUBBANDS = 19  # above this, the standard confines the taps to a window
PHASES = 16
TOP_REFERENCE, TOP_AMPLITUDE = 15, 7  # the values of k1 and k2 that stand for an amplitude of 1

# Table 5.2.2.2.5-1: L, p and β for each paramCombination-r16.
_COMBINATIONS = {
    1: (2, 1 / 4, 1 / 4),
    2: (2, 1 / 4, 1 / 2),
    3: (4, 1 / 4, 1 / 4),
    4: (4, 1 / 4, 1 / 2),
    5: (4, 1 / 4, 3 / 4),
    6: (4, 1 / 2, 1 / 2),
    7: (6, 1 / 4, 1 / 2),
    8: (6, 1 / 4, 3 / 4),
}


@dataclass(frozen=True)
class Type2Layout:
    """A configuration that the standard allows, with one precoder for each subband (R = 1)."""

    n1: int
    n2: int
    combination: int
    subbands: int = 1

    def __post_init__(self) -> None:
        check_integers(n1=self.n1, n2=self.n2, combination=self.combination)
        if (self.n1, self.n2) not in PANELS[1:]:
            raise ValueError(
                f"(n1, n2) = ({self.n1}, {self.n2}) is not an eType-II panel; with 2·n1·n2 ports, "
                f"the standard allows {', '.join(map(str, PANELS[1:]))}"
            )
        last = {4: 2, 32: 8}.get(self.ports, 6)
        if not 1 <= self.combination <= last:
            raise ValueError(
                f"combination={self.combination} is out of range; with {self.ports} ports, "
                f"the standard allows 1 to {last}"
            )

    @property
    def ports(self) -> int:
        return 2 * self.n1 * self.n2

    @property
    def oversampling(self) -> tuple[int, int]:
        return OVERSAMPLING, OVERSAMPLING if self.n2 > 1 else 1

    @property
    def beams(self) -> int:
        """L."""
        return _COMBINATIONS[self.combination][0]

    @property
    def taps(self) -> int:
        """M."""
        return math.ceil(_COMBINATIONS[self.combination][1] * self.subbands)

    @property
    def coefficients(self) -> int:
        """K0, the most that may be non-zero."""
        return math.ceil(_COMBINATIONS[self.combination][2] * 2 * self.beams * self.taps)

    def spatial_bases(self, like: Tensor) -> Tensor:
        """The orthonormal beams of each rotation, (O1·O2, N1·N2, N1·N2).

        Entry ``[q1·O2 + q2, n2·N1 + n1]`` is the beam v(O1·n1 + q1, O2·n2 + q2).
        """
        first, second = (
            dft(n, o, dtype=torch.complex128).view(n, o, n)
            for n, o in zip((self.n1, self.n2), self.oversampling, strict=True)
        )
        size = self.n1 * self.n2
        return torch.einsum("aqx,bry->qrbaxy", first, second).reshape(-1, size, size).to(like)

    def delay_basis(self, like: Tensor) -> Tensor:
        """The orthonormal taps, (S, S): row n3 over the subbands."""
        return dft(self.subbands, dtype=like.dtype, device=like.device)

    def bits(self, nonzero: Tensor) -> Tensor:
        """The PMI's bits with this many coefficients: TS 38.212, Table 6.3.2.1.2-1A."""
        fixed = (
            _width(math.prod(self.oversampling))  # i11, the rotation
            + _width(math.comb(self.n1 * self.n2, self.beams))  # i12, the beams
            + _width(math.comb(self.subbands - 1, self.taps - 1))  # i16, the taps besides 0
            + 2 * self.beams * self.taps  # i17, the bitmap
            + 4  # i23, the weaker polarisation's reference amplitude
        )
        # i18 names the strongest coefficient; i24 and i25 give each other one 3 + 4 bits.
        sizes = [fixed + _width(k) + 7 * (k - 1) for k in range(1, self.coefficients + 1)]
        return nonzero.new_tensor(sizes)[nonzero - 1]


def coefficient_values(k1: Tensor, k2: Tensor, c: Tensor, dtype: torch.dtype) -> Tensor:
    """Tables 5.2.2.2.5-2 and -3: k1 counts steps of 1.5 dB, k2 of 3 dB, and c of 2π/16."""
    real = dtype.to_real()
    quarter_octaves = (k1 - TOP_REFERENCE) + 2 * (k2 - TOP_AMPLITUDE)
    return torch.polar((quarter_octaves.to(real) / 4).exp2(), c.to(real) * (2 * math.pi / PHASES))


def _width(values: int) -> int:
    return (values - 1).bit_length()
