"""The linear map that turns one covariance into another."""

import torch
from torch import Tensor


def transport(source: Tensor, target: Tensor) -> Tensor:
    """The semidefinite X with ``X·source·X = target``, for a positive definite ``source``."""
    # The product below squares the condition number, which single precision cannot hold.
    lower = torch.linalg.cholesky(source.to(torch.complex128))
    values, vectors = torch.linalg.eigh(lower.mH @ target.to(lower) @ lower)
    root = torch.linalg.solve_triangular(lower.mH, vectors, upper=True)
    root = root * values.clamp_min(0).unsqueeze(-2) ** 0.25
    return (root @ root.mH).to(source.dtype)
