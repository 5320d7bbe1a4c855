"""Sampling the channels that agree with hard PMI.

A channel is ``reports.basis @ z`` with a white Gaussian prior on ``z``. Hard PMI says only that
``z`` lies in a cone; a softmax over the gains of each round's received direction softens its walls.
Points are (B, S, columns · 2k) real. The constants were tuned on held-out uplink samples.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.gains import gains
from .._core.linalg import as_complex, as_real
from .._solvers.ball import dot, norm
from .._solvers.langevin import langevin
from .likelihood import Likelihood
from .reports import Reports

CHAINS = 2
_SHARPNESS = 12.0  # the standard deviation of a round's logits
_FIRST_SHARPNESS = 0.7  # where annealing starts
_STAGES, _STAGE_POINTS, _STAGE_STEPS, _STEPS = 4, 2, 5, 128
_STEP, _STAGE_FRICTION, _FRICTION = 0.4, 1.5, 0.15
_WALL_CURVATURE = 6.0  # of one round's loss, in standardised gains
_NOISE_WEIGHT = 0.6  # how much of the user's noise moves the gains against each other
_CQI_CURVATURE = 0.2  # of the CQI's term, against its bound
_LEAST_CREDENCE = 0.08  # without some pull, a chain that left a cone would never find it again
_TINY = 1e-15


class Link(NamedTuple):
    """The impairments that the posterior allows for."""

    noise: float  # power per port, over the channel's mean power per antenna
    wrong_reports: float
    cqi_error: float  # relative, in amplitude


def schedule(effort: float) -> tuple[int, int]:
    """How many points each chain keeps, and the steps between them. Their number is bounded."""
    spacing = 2 * math.ceil(effort / 4)
    return math.ceil(_STEPS * effort / spacing), spacing


def sample(
    reports: Reports,
    z: Tensor,
    fresh: Tensor,
    *,
    effort: float,
    link: Link,
    generator: torch.Generator | None,
) -> Tensor:
    """Move the chains ``z`` into the posterior and return their points, the newest last.

    ``fresh`` (T,) is 1 for the rounds that ``z`` does not agree with yet; these are annealed.
    """
    step = _STEP / max(effort, 1) ** 0.25  # so that the bias falls along with the noise
    steps = math.ceil(_STAGE_STEPS * max(effort, 0.5))
    if reports.cqi is not None:  # it narrows the posterior, which then takes longer to find
        steps *= 4
    for remaining in reversed(range(_STAGES)):
        if reports.cqi is not None:  # finding it shrinks z, which is then too stiff to grow back
            z = z * ((z.shape[-1] / 2) ** 0.5 / norm(z))
        stage = _Stage(reports, z, fresh * remaining / (_STAGES - 1), link)
        w = stage.enter(z[:, -CHAINS:])
        path = langevin(stage.gradient, w, _STAGE_POINTS, steps, step, _STAGE_FRICTION, generator)
        z = stage.leave(torch.cat(path, 1))
    path = langevin(stage.gradient, path[-1], *schedule(effort), step, _FRICTION, generator)
    return stage.leave(torch.cat(path, 1))


class _Stage:
    """The posterior at one sharpness, in coordinates ``w`` that even out its curvature at ``z``."""

    def __init__(self, reports: Reports, z: Tensor, heat: Tensor, link: Link) -> None:
        design, table, likelihood = reports.design, reports.table, Likelihood.of(reports)
        size = design.shape[1]
        self.columns = z.shape[-1] // (2 * size)
        self.seen = reports.mask.unsqueeze(1).to(z.dtype)
        options = table.size if table.barred is None else int((~table.barred).sum())
        self.odds_of_wrong = link.wrong_reports / (1 - link.wrong_reports) / options

        received = likelihood.receive(z)
        energy = received.square().sum((-2, -1)).clamp_min(_TINY)
        # The mean and the spread of the gains for a received unit vector; floored where all tie.
        unit_gains = gains(received * energy.rsqrt()[..., None, None], table)
        mean = unit_gains.mean(-1, keepdim=True)
        level = _over_chains(mean.squeeze(-1)).clamp_min(_TINY)
        spread = _over_chains(norm(unit_gains.sub_(mean)).squeeze(-1)) / table.size**0.5
        spread = spread.maximum(1e-3 * level)
        # The squared slope of gain / spread in what is received.
        sensitivity = (level / spread) ** 2 * design.shape[-1] / _over_chains(energy)
        sharpness = _SHARPNESS * (_FIRST_SHARPNESS / _SHARPNESS) ** heat
        if link.noise and reports.basis is not None:  # the user's noise blurs the walls further
            power = 2 * self._transform(z, reports.basis.mT).square().mean((1, 2), keepdim=True)
            blur = _NOISE_WEIGHT * link.noise * power * sensitivity
            sharpness = (sharpness**-2 + blur).rsqrt()
        self.length = (sharpness / spread).sqrt().unsqueeze(-1)
        firmness = self.seen * sharpness / _SHARPNESS
        curvature = _gram(design, _WALL_CURVATURE * sensitivity * firmness)

        self.cqi = None
        if reports.cqi is not None:
            credence = self._credence(self._rounds(likelihood, z)[0])
            self.cqi = _CQITerm(
                reports, reports.cqi, firmness * _over_chains(credence), link.cqi_error
            )
            curvature += self.cqi.curvature(z)

        eye = torch.eye(size, dtype=design.dtype, device=design.device)
        trace = curvature.diagonal(dim1=1, dim2=2).sum(1)[:, None, None].real
        self.root = torch.linalg.cholesky(curvature + eye * (1 + 1e-5 * trace))  # beyond rounding
        self.inverse = torch.linalg.solve_triangular(self.root, eye, upper=False)
        self.likelihood = replace(likelihood, design=self.inverse @ likelihood.design)
        self.prior = 2 * self.inverse.conj() @ self.inverse.mT
        if self.cqi is not None:
            self.cqi.beams = replace(likelihood, design=self.inverse @ self.cqi.beams.design)

    def enter(self, z: Tensor) -> Tensor:
        return self._transform(z, self.root.conj())

    def leave(self, w: Tensor) -> Tensor:
        return self._transform(w, self.inverse.conj())

    def gradient(self, w: Tensor) -> Tensor:
        """The gradient of the negative log-posterior."""
        losses, gradient = self._rounds(self.likelihood, w)
        gradient *= (self.seen * self._credence(losses).clamp_min(_LEAST_CREDENCE))[..., None, None]
        total = self.likelihood.pull_back(gradient).add_(self._transform(w, self.prior))
        return total if self.cqi is None else total + self.cqi.gradient(w)

    def _rounds(self, likelihood: Likelihood, x: Tensor) -> tuple[Tensor, Tensor]:
        """Losses and gradients with each received row at a fixed length: PMI ignores its scale."""
        received = likelihood.receive(x)
        scale = self.length / norm(received.flatten(3)).clamp_min(_TINY)
        fixed = received.flatten(3) * scale
        losses, gradient = likelihood.rounds(fixed.view(received.shape))
        gradient = gradient.flatten(3)
        gradient.addcmul_(dot(gradient, fixed) / self.length**2, fixed, value=-1).mul_(scale)
        return losses, gradient.view(received.shape)

    def _credence(self, losses: Tensor) -> Tensor:
        """The probability that a report is not a wrong one."""
        if not self.odds_of_wrong:
            return self.seen
        return torch.sigmoid(-losses - math.log(self.odds_of_wrong))

    def _transform(self, x: Tensor, matrix: Tensor) -> Tensor:
        rows = x.reshape(len(x), x.shape[1] * self.columns, x.shape[2] // self.columns)
        return as_real(as_complex(rows).bmm(matrix)).view_as(x)


class _CQITerm:
    """Pulls the reported beams' amplitudes towards √cqi, up to one scale that is left free."""

    def __init__(self, reports: Reports, cqi: Tensor, weights: Tensor, error: float) -> None:
        self.vectors, self.weights = reports.reported_beams(), weights
        self.beams = replace(Likelihood.of(reports), design=self.vectors.flatten(2))
        measured = weights * cqi.sqrt().unsqueeze(1)
        self.measured = measured / norm(measured).clamp_min(torch.finfo(cqi.dtype).tiny)
        # One round's worth goes into fixing the scale, so a lone CQI has no effect.
        squares = weights.square()
        self.strength = (squares.sum(-1, keepdim=True) - squares.amax(-1, keepdim=True)) / error**2

    def _amplitudes(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        received = self.beams.receive(x)
        each = norm(received.flatten(3)).squeeze(-1).clamp_min(_TINY)
        return received, each, norm(self.weights * each).clamp_min(_TINY)

    def curvature(self, x: Tensor) -> Tensor:
        total = _over_chains(self._amplitudes(x)[2].square())
        return _gram(self.vectors, _CQI_CURVATURE * self.strength * self.weights.square() / total)

    def gradient(self, x: Tensor) -> Tensor:
        received, each, total = self._amplitudes(x)
        pattern = self.weights * each / total
        slope = (pattern * dot(pattern, self.measured) - self.measured) * self.strength / total
        return self.beams.pull_back(received * (slope * self.weights / each)[..., None, None])


def _over_chains(values: Tensor) -> Tensor:
    return values.mean(1, keepdim=True)


def _gram(vectors: Tensor, weights: Tensor) -> Tensor:
    """Σ_t weights_t V_t V_tᴴ for vectors (B, k, T, n) and weights (B, 1, T)."""
    return (vectors * weights.unsqueeze(-1)).flatten(2) @ vectors.flatten(2).mH
