"""What the base station learns from the uplink: a covariance and its dominant subspace."""

import torch
from torch import Tensor

from ._core import checks
from ._core.linalg import normalize, top_eigenpairs

__all__ = ["covariance", "prior", "subspace"]

# How many samples the fallback is worth. More is safer with few samples, and costs with many.
_ISOTROPIC_WEIGHT, _POOLED_WEIGHT = 3.0, 4.0


def covariance(samples: Tensor) -> Tensor:
    """The mean of ``u uᴴ`` over samples ``(..., n, d)``, conjugated like ``h``; ``(..., d, d)``.

    >>> covariance(torch.tensor([[1, 1j]]))
    tensor([[1.+0.j, 0.-1.j],
            [0.+1.j, 1.+0.j]])
    """
    checks.complex_tensor("samples", samples, "n, d")
    checks.count("the number of samples", samples.shape[-2])
    return samples.mT @ samples.conj() / samples.shape[-2]


def prior(samples: Tensor, pooled: Tensor | None = None) -> Tensor:
    """A covariance ``(..., d, d)`` of unit trace that allows for the number n of samples.

    It is ``(n S + k P) / (n + k)``, where S is :func:`covariance` and P is ``pooled`` with k = 4,
    or the isotropic covariance with k = 3; each is scaled to unit trace. Rows of zeros do not count
    as samples, so users with fewer can be padded with them.

    Args:
        samples: ``(..., n, d)``, conjugated like ``h``; n may be 0.
        pooled: ``(d, d)``, the covariance of the whole cell, of any scale.

    >>> prior(torch.tensor([[1 + 0j, 0]])).real
    tensor([[0.6250, 0.0000],
            [0.0000, 0.3750]])
    """
    checks.complex_tensor("samples", samples, "n, d")
    antennas, weight = samples.shape[-1], _ISOTROPIC_WEIGHT
    fallback = torch.eye(antennas, dtype=samples.dtype, device=samples.device) / antennas
    if pooled is not None:
        checks.tensor("pooled", pooled, "d, d")
        if pooled.shape[-1] != antennas:
            raise ValueError(
                f"pooled must have shape ({antennas}, {antennas}) for samples (..., n, {antennas}), "
                f"found {tuple(pooled.shape)}; build it with uplink.covariance"
            )
        checks.batch_shape(samples=(samples, 2), pooled=(pooled, 2))
        fallback, weight = checks.covariance(pooled, "pooled"), _POOLED_WEIGHT
    count = (samples != 0).any(-1).sum(-1)[..., None, None]
    unit = normalize(samples, (-2, -1)) if samples.numel() else samples
    return (count * (unit.mT @ unit.conj()) + weight * fallback) / (count + weight)


def subspace(covariance: Tensor, size: int = 8) -> Tensor:
    """The ``size`` dominant eigenvectors ``(..., d, size)``, strongest first.

    The first entry of each is real and not negative. The Type-I compatible probe depends on these
    phases, which would otherwise vary with the linear-algebra library.
    """
    covariance = checks.covariance(covariance)
    checks.count("size", size, most=covariance.shape[-1])
    vectors = top_eigenpairs(covariance, size)[1]
    first = vectors[..., :1, :]
    return vectors * torch.where(first == 0, 1, first).sgn().conj()
