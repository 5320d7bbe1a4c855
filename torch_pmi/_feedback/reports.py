"""What a simulated user sends to the base station."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Feedback:
    """What the base station gets, each of shape ``(..., T)``; ``(...)`` for a single round.

    Attributes:
        pmi: the reported index; -1 where the report was lost.
        cqi: the linear gain of the precoder that the user chose; 0 where the report was lost.
        mask: False where the report was lost.
    """

    pmi: Tensor
    cqi: Tensor
    mask: Tensor
