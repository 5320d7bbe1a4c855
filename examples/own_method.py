"""Set a method of your own beside the built-in ones: python own_method.py [PLOT]."""

import sys

import torch

import torch_pmi as tp


def weighted_spectral(trial):
    """The spectral method, with each reported beam weighted by the uplink covariance."""
    precoders = trial.codebook[trial.feedback.pmi]  # (..., T, p, 1)
    beams = (trial.probes @ precoders).squeeze(-1) * trial.feedback.mask.unsqueeze(-1)
    weighted = trial.covariance @ beams.mT  # (..., d, T)
    return torch.linalg.svd(weighted, full_matrices=False).U[..., 0]


rows = tp.evaluate(methods=["mle", "spectral", weighted_spectral], rounds=[1, 3, 5, 10])
rows.plot(sys.argv[1] if len(sys.argv) > 1 else "own_method.png")
print(rows)
