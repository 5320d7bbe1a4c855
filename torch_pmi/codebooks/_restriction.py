"""Codebook subset restriction: from the standard's bitmaps to a mask over the Type-I codebook."""

import math
from numbers import Integral

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ._checks import to_tensor
from ._layout import Layout


def type1_allowed(
    bitmap: Tensor | ArrayLike,
    *,
    n1: int,
    n2: int,
    rank: int,
    mode: int = 1,
    i2_bitmap: Tensor | ArrayLike | None = None,
    first_beam_only: bool = False,
    device: torch.device | str | None = None,
) -> Tensor:
    """Return which precoders of `type1(n1, n2, rank, mode)` may be reported: bool, `(N,)`.

    Bit `a[N2·O2·l + m]` is 1 to allow the beam v(l, m), and 0 to bar every precoder that uses it.
    At ranks 3 and 4 with 16 or more ports, ṽ(l, m) needs the bits of (2l − 1, m), (2l, m) and
    (2l + 1, m). With two ports, a0 to a3 are the precoders of rank 1, a4 and a5 those of rank 2.

    Args:
        bitmap: The `n1-n2` bitmap, or `twoTX-CodebookSubsetRestriction` for two ports. A string
            is written as in the standard, with a0 *last*; an int has a0 as its least significant
            bit; a list, array or tensor has a0 *first*.
        i2_bitmap: The 16 bits of `typeI-SinglePanel-codebookSubsetRestriction-i2`, in the same
            forms. Bit i is 0 to bar i2 = i.
        first_beam_only: Test only the first of a precoder's beams, as MATLAB's `hDLPMISelect` does.
            Unlike that helper, it wraps the beam index in mode 2 with n2=1.

    Example:
        >>> type1_allowed("110001", n1=1, n2=1, rank=1)
        tensor([ True, False, False, False])
    """
    layout = Layout(n1, n2, rank, mode)
    i2 = layout.indices()[-1]
    if layout.ports == 2:
        if i2_bitmap is not None:
            raise ValueError("i2_bitmap does not exist for two ports; bar precoders with bitmap")
        allowed = _read_bits("bitmap", bitmap, 6)[i2 + 4 * (rank - 1)]
    else:
        bits = _read_bits("bitmap", bitmap, math.prod(layout.grid)).reshape(layout.grid)
        along_n1, along_n2, _ = layout.selections()
        if layout.splits_panel:  # the index −1 wraps around, as the standard's modulo does
            along_n1 = 2 * along_n1 + torch.tensor([-1, 0, 1])
        elif first_beam_only:
            along_n1, along_n2 = along_n1[:, :1], along_n2[:, :1]
        allowed = bits[along_n1, along_n2].all(dim=-1)
    if i2_bitmap is not None:
        allowed &= _read_bits("i2_bitmap", i2_bitmap, 16)[i2]
    if not allowed.any():
        culprit = "bitmap bars" if i2_bitmap is None else "bitmap and i2_bitmap bar"
        raise ValueError(f"{culprit} every precoder for {layout}; a bit is 1 to allow and 0 to bar")
    return allowed.to(device)


def _read_bits(name: str, bitmap: Tensor | ArrayLike, length: int) -> Tensor:
    """Return a bool tensor whose element k is the standard's bit k."""
    if isinstance(bitmap, Integral):
        if not 0 <= int(bitmap) < 2 ** int(length):
            raise ValueError(f"{name} must be from 0 to 2**{length} - 1, got {bitmap}")
        bitmap = f"{int(bitmap):0{length}b}"
    if isinstance(bitmap, str):
        digits = "".join(bitmap.split())  # logs often put a space after each octet
        if set(digits) - {"0", "1"}:
            raise ValueError(
                f"{name} must hold only 0 and 1, got {bitmap!r}; for hex, pass int({name}, 16)"
            )
        bitmap = [digit == "1" for digit in reversed(digits)]
    bits = to_tensor(name, bitmap, "a string, an int or a sequence of bits").cpu()
    if bits.squeeze().shape != (length,):  # squeeze, because MATLAB's vectors have two axes
        found = len(bits) if bits.ndim == 1 else f"shape {tuple(bits.shape)}"
        raise ValueError(f"{name} must have {length} bits for this panel, got {found}")
    if (invalid := (bits != 0) & (bits != 1)).any():
        raise ValueError(f"{name} must hold only 0 and 1, got {bits[invalid][0].item()}")
    return bits.flatten().bool()
