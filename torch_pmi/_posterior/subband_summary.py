"""From a belief about the modes to each subband's beam and its confidence."""

import torch
from torch import Tensor

from .._core.linalg import as_real, normalize
from .belief import Belief, identity, real_matrix, trace
from .subband_modes import Modes, channels, error_covariance
from .summary import summarize


def summarize_subbands(belief: Belief, modes: Modes) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The channel (B, S, d, columns), its beam (B, S, d, 1), their confidence, and the moment.

    Of several columns, the strongest stream stands for the channel. It is given their mean error
    rather than its own, as a stream that is little known may yet turn out to be the strongest.
    """
    mean = channels(belief.mean, modes)
    columns = mean.shape[-1]
    error = error_covariance(belief, modes, modes.basis) / columns
    error = error + modes.rest[:, None, None, None] * identity(error)
    streams = mean @ torch.linalg.eigh(mean.mH @ mean).eigenvectors.flip(-1)
    strongest = Belief(as_real(streams[..., 0]).unsqueeze(-1), real_matrix(error) / 2)
    parts = summarize(Belief(*(part.flatten(0, 1) for part in strongest)), 1, 1)
    channel, beam, confidence, moment = (part.unflatten(0, mean.shape[:2]) for part in parts)
    if columns > 1:
        moment = mean @ mean.mH + columns * error
        power = trace(streams[..., :1] @ streams[..., :1].mH + error)
        channel = normalize(torch.cat([beam * power.sqrt(), streams[..., 1:]], -1), (-2, -1))
        moment = moment / trace(moment)
    return channel, beam, confidence, moment
