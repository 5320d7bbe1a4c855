"""Codebooks of several ranks as one tensor."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from . import checks

Codebooks = Tensor | Sequence[Tensor] | None
Restrictions = Tensor | Sequence[Tensor | None] | None


def join(
    codebooks: Sequence[Tensor], allowed: Restrictions
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The joined codebook (N, p, largest rank), each precoder's rank, and the joined restriction.

    Lower ranks are padded with zero layers, which add no gain. A lone codebook has no ranks.
    """
    for codebook in codebooks:
        checks.codebook(codebook)
        if isinstance(codebook, nn.Parameter):
            raise TypeError(
                "codebook is a sequence that holds an nn.Parameter, but its entries are copied "
                "and cannot be learned; pass .detach(), or a single codebook"
            )
    parts = [torch.atleast_3d(codebook) for codebook in codebooks]
    ranks = [part.shape[-1] for part in parts]
    if len({part.shape[1] for part in parts}) != 1 or len(set(ranks)) != len(ranks):
        raise ValueError(
            "codebook, as a sequence, must hold one (N, p, rank) tensor for each rank, all with "
            f"the same p, found shapes {[tuple(codebook.shape) for codebook in codebooks]}"
        )
    joined = torch.cat([nn.functional.pad(p, (0, max(ranks) - p.shape[-1])) for p in parts])
    rank_of = torch.cat([torch.full((len(p),), p.shape[-1], device=p.device) for p in parts])
    if isinstance(allowed, Sequence):
        if len(allowed) != len(parts):
            raise ValueError(
                f"allowed must have a mask, or None, for each of the {len(parts)} codebooks, "
                f"found {len(allowed)} entries"
            )
        masks = []
        for part, mask in zip(parts, allowed, strict=True):
            mask = part.new_ones(len(part), dtype=torch.bool) if mask is None else mask
            check_mask(mask, len(part))
            masks.append(mask.to(part.device))
        allowed = torch.cat(masks)
    return joined, rank_of if len(parts) > 1 else None, allowed


def check_mask(allowed: Tensor, size: int) -> None:
    checks.tensor("allowed", allowed, "N")
    if allowed.dtype != torch.bool or allowed.shape != (size,):
        raise ValueError(
            f"allowed must be a bool tensor of shape ({size},), one entry a codeword, "
            f"found {allowed.dtype} of shape {tuple(allowed.shape)}"
        )
