"""Beams from the posterior under an uplink prior."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._core import checks
from .._core.linalg import as_complex, as_real, principal_factor, top_eigenpairs
from .._core.module import CodebookModule
from ..metrics import captured_energy
from .batching import estimate_in_batches
from .posterior_sampling import CHAINS, Link, sample, schedule
from .reports import Reports
from .results import PosteriorEstimate


class PosteriorEstimator(CodebookModule):
    """The beam with the best expected precision given hard PMI, and that expectation.

    The prior is a zero-mean Gaussian over all antennas, shaped by the uplink covariance, or
    isotropic without one. Langevin chains sample the posterior. The beam is the top eigenvector of
    the mean of ``u uᴴ`` over unit samples, and its eigenvalue is the confidence. The result is
    random and carries no gradient.

    Args:
        codebook, columns, allowed: as for :class:`QuadraticSoftmax`.
        effort: the length of the chains, and so the time, relative to the default. Below
            about 0.3 the confidence runs high.
        shrinkage: from 0, which takes the covariance as it is, to 1, which ignores it. Its
            eigenvalues are raised to the power ``1 − shrinkage``, and a share ``shrinkage / 20`` of
            the power is spread evenly, since the downlink differs from the uplink.
        snr_db, wrong_reports: the impairments to allow for, as in :class:`FeedbackSimulator`.
        cqi_error_db: the standard deviation of the CQI's error; for a quantiser, a third of its
            step. The default suits an ideal CQI; less only slows the chains.
        progress: show a bar over large batches.

    Shape:
        - probes, pmi, mask: as for :class:`MLEstimator`
        - covariance: ``(..., d, d)``, of any scale and rank
        - cqi: ``(..., T)`` linear gains, of any scale

    Example:
        >>> eye = torch.eye(2, dtype=torch.complex64)
        >>> generator = torch.Generator().manual_seed(0)
        >>> result = PosteriorEstimator(eye)(eye[None], torch.tensor([1]), generator=generator)
        >>> result.channel.abs().argmax(), 0.7 < result.confidence.item() < 0.8  # exactly: 3/4
        (tensor(1), True)
    """

    def __init__(
        self,
        codebook: Tensor | None,
        *,
        effort: float = 1.0,
        shrinkage: float = 0.2,
        snr_db: float | None = None,
        wrong_reports: float = 0.0,
        cqi_error_db: float = 0.3,
        columns: int | None = None,
        allowed: Tensor | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__(codebook, columns, allowed)
        checks.positive("effort", effort)
        checks.fraction("shrinkage", shrinkage)
        checks.fraction("wrong_reports", wrong_reports)
        if wrong_reports == 1:
            raise ValueError("wrong_reports must be below 1, or no report says anything")
        checks.positive("cqi_error_db", cqi_error_db)
        checks.snr(snr_db)
        self.effort, self.shrinkage, self.progress = effort, shrinkage, progress
        self.snr_db, self.wrong_reports, self.cqi_error_db = snr_db, wrong_reports, cqi_error_db

    def forward(
        self,
        probes: Tensor,
        pmi: Tensor,
        *,
        covariance: Tensor | None = None,
        cqi: Tensor | None = None,
        mask: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> PosteriorEstimate:
        return self._resume(probes, pmi, covariance, cqi, mask, None, generator)[0]

    @torch.no_grad()
    def _resume(
        self,
        probes: Tensor,
        pmi: Tensor,
        covariance: Tensor | None,
        cqi: Tensor | None,
        mask: Tensor | None,
        chains: Tensor | None,
        generator: torch.Generator | None,
    ) -> tuple[PosteriorEstimate, Tensor]:
        """The estimate and its chains. Given ``chains`` agree with all rounds but the last."""
        probes = checks.probes(probes, self.codebook)
        if cqi is not None:
            checks.indices(pmi, "together with cqi")
        if covariance is not None:
            checks.tensor("covariance", covariance, "d, d")
            checks.antennas("covariance", covariance, -1, probes.shape[-2])
        *fields, chains = estimate_in_batches(
            self,
            partial(self._solve, generator=generator),
            probes,
            pmi,
            mask=mask,
            cqi=cqi,
            progress=self.progress,
            entries=probes.shape[-2] * 2 * CHAINS * schedule(self.effort)[0] * (self.columns or 1),
            further={"covariance": (covariance, 2), "chains": (chains, 2)},
        )
        return PosteriorEstimate(*fields), chains

    def _solve(
        self,
        reports: Reports,
        covariance: Tensor | None,
        chains: Tensor | None,
        generator: torch.Generator | None,
    ) -> tuple[Tensor, ...]:
        design, columns = reports.design, self.columns or 1
        batch, antennas, rounds, _ = design.shape
        if covariance is None:
            eye = torch.eye(antennas, dtype=design.dtype, device=design.device)
            factor = eye.expand(batch, -1, -1) / math.sqrt(antennas)
        else:
            factor = self._prior_factor(covariance)
        design = (factor.mH @ design.flatten(2)).view_as(design)
        fresh = design.real.new_ones(rounds)
        if chains is None:
            chains = design.new_empty(batch, CHAINS, columns * antennas).normal_(
                generator=generator
            )
        else:
            fresh[:-1] = 0
        z = sample(
            replace(reports, design=design, basis=factor),
            as_real(chains),
            fresh,
            effort=self.effort,
            link=Link(
                noise=0 if self.snr_db is None else 10 ** (-self.snr_db / 10),
                wrong_reports=self.wrong_reports,
                cqi_error=self.cqi_error_db * math.log(10) / 20,
            ),
            generator=generator,
        )
        z, count = as_complex(z), z.shape[1]
        samples = (z.view(batch, count * columns, antennas) @ factor.mT).view_as(z)
        samples *= as_real(samples).square().sum(-1, keepdim=True).rsqrt()
        rows = samples.view(batch, count * columns, antennas)
        moment = rows.mT @ rows.conj() / count
        channel, beams, confidence = self._summarize(moment)
        if columns > self._streams:  # the best subspace does not hold all of the energy
            confidence = captured_energy(
                beams.unsqueeze(1), samples[:, ::3].unflatten(-1, (columns, antennas)).mT
            ).mean(1)
        return channel, beams, confidence, moment, z[:, -CHAINS:].clone()

    def _prior_factor(self, covariance: Tensor) -> Tensor:
        """L with ``L Lᴴ`` the prior's covariance, of unit trace."""
        values, vectors = torch.linalg.eigh(checks.covariance(covariance))
        if (values < -1e-3).any():
            raise ValueError(
                f"covariance must be positive semidefinite, found an eigenvalue of "
                f"{values.min():.3g} times its trace; build it with uplink.covariance"
            )
        values = values.clamp_min(0) ** (1 - self.shrinkage)
        values = values / values.sum(-1, keepdim=True)
        values = values + (1 / values.shape[-1] - values) * self.shrinkage / 20
        # Unlike the eigenvectors, the Hermitian root is unique: chains stay valid on any device.
        return (vectors * values.sqrt().unsqueeze(-2)) @ vectors.mH

    def _summarize(self, moment: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The channel (..., d, columns), the beams and their expected share of the energy."""
        values, vectors = top_eigenpairs(moment, self.columns or 1)
        channel = principal_factor(values, vectors, self.columns or 1)
        share = values[..., : self._streams].sum(-1).clamp_max(1)
        return channel, vectors[..., : self._streams], share
