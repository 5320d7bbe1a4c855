"""Probing that adapts to the reports so far."""

import math
from typing import Any

import torch
from torch import Tensor

from ._core import checks
from ._estimators.posterior import PosteriorEstimator
from ._estimators.posterior_sampling import CHAINS
from ._estimators.results import PosteriorEstimate
from ._probe_choice import first_probe, next_probe

_STATE_VERSION = 1
_ESTIMATE = ("channel", "beams", "confidence", "second_moment")


class AdaptiveProber:
    """Ask and tell for a batch of users: :meth:`probe` proposes, :meth:`update` takes the reply.

    The first probe is the paper's. Later ones span the posterior's dominant eigenvectors, with the
    known direction on a single port. All Type-I precoders weigh a port equally, so that direction
    favours none of them. It serves as a phase reference, and the PMI describes what is unknown.

    Args:
        codebook: ``(N, p)`` or ``(N, p, rank)``.
        covariance: ``(..., d, d)`` from the uplink; without one, ``torch.eye(d)``. Its leading axes
            broadcast with those of the replies.
        target_confidence: a user who reaches it stops being :attr:`active`.
        max_power_loss_db: where the precoders weigh every port unequally, as learned ones do, the
            known direction is weakened so that it does not decide the PMI. This bounds the loss in
            expected received power against the best probe. Type-I and DFT codebooks lose none.
        generator: the source of all randomness.
        options: arguments of :class:`PosteriorEstimator`.

    Example:
        >>> from torch_pmi import FeedbackSimulator, codebooks
        >>> codebook, h = codebooks.type1(2, 1), torch.tensor([1, 2j, 0, -1, 1j, 3])
        >>> prober = AdaptiveProber(codebook, torch.eye(6), target_confidence=0.9)
        >>> while prober.active.any():
        ...     reply = FeedbackSimulator(codebook)(h, prober.probe()[None])
        ...     result = prober.update(reply.pmi[0])
        >>> result.confidence >= 0.9
        tensor(True)
    """

    def __init__(
        self,
        codebook: Tensor,
        covariance: Tensor,
        *,
        target_confidence: float | None = None,
        max_power_loss_db: float = 10.0,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> None:
        checks.codebook(codebook)
        if covariance is None:
            raise TypeError("covariance is None; without uplink data pass torch.eye(antennas)")
        checks.tensor("covariance", covariance, "d, d")
        dtype = torch.promote_types(covariance.dtype, codebook.dtype)
        covariance = checks.covariance(covariance.detach().to(dtype))
        antennas, ports = covariance.shape[-1], codebook.shape[1]
        checks.count(f"p in a codebook (N, p) for {antennas} antennas", ports, 2, antennas)
        if target_confidence is not None:
            checks.fraction("target_confidence", target_confidence)
        if not max_power_loss_db >= 0:
            raise ValueError(f"max_power_loss_db must be 0 or more, found {max_power_loss_db}")
        self.target_confidence, self.max_power_loss_db = target_confidence, max_power_loss_db
        self._estimator, self._generator = PosteriorEstimator(codebook, **options), generator

        batch, columns = covariance.shape[:-2], self._estimator.columns
        factor = self._estimator._prior_factor(covariance)
        channel, beams, confidence = self._estimator._summarize(prior := factor @ factor.mH)
        # Every entry has the batch's leading axes; those of the history have a round axis next.
        self._state = {
            "covariance": covariance,
            "channel": channel if columns else channel.squeeze(-1),
            "beams": beams,
            "confidence": confidence,
            "second_moment": prior,
            "probes": covariance.new_empty(*batch, 0, antennas, ports),
            "pmi": covariance.new_empty(*batch, 0, dtype=torch.long),
            "mask": covariance.new_empty(*batch, 0, dtype=torch.bool),
        }

    @property
    def active(self) -> Tensor:
        """``(...)`` bool: the users below the target confidence, who are still worth probing."""
        target = math.inf if self.target_confidence is None else self.target_confidence
        return self._state["confidence"] < target

    @property
    def rounds(self) -> Tensor:
        """``(...)``: how many reports each user's estimate rests on."""
        return self._state["mask"].sum(-1)

    @torch.no_grad()
    def probe(self) -> Tensor:
        """The next probe ``(..., d, p)``, with orthonormal columns; the same until an update."""
        if "pending" not in self._state:
            precoders = self._estimator.precoders(self._state["covariance"])
            assert precoders is not None
            probe = next_probe(
                self._state["second_moment"],
                precoders,
                self._estimator.columns or 1,
                self.max_power_loss_db,
                self._generator,
            )
            if not self.rounds.all():
                first = first_probe(self._state["covariance"], precoders)
                probe = probe.where(self.rounds[..., None, None] > 0, first)
            self._state["pending"] = probe
        return self._state["pending"].clone()

    def update(
        self, pmi: Tensor, *, cqi: Tensor | None = None, mask: Tensor | None = None
    ) -> PosteriorEstimate:
        """Take the replies ``(...)`` to the last probe; ``mask`` is False where one was lost."""
        state = self._with_round(pmi, cqi, mask)
        heard = state["mask"][..., -1]
        if "chains" not in state:
            size = state["channel"].shape[heard.ndim :].numel()
            chains = state["channel"].new_empty(*heard.shape, CHAINS, size)
            state["chains"] = chains.normal_(generator=self._generator)
        estimate, chains = self._estimator._resume(
            state["probes"][heard],
            state["pmi"][heard],
            state["covariance"][heard],
            None if cqi is None else state["cqi"][heard],
            state["mask"][heard],
            state["chains"][heard],
            self._generator,
        )
        for name, value in (vars(estimate) | {"chains": chains}).items():
            state[name] = state[name].clone(memory_format=torch.contiguous_format)
            state[name][heard] = value
        self._state = state  # only now, so that a refused reply changes nothing
        return PosteriorEstimate(*(state[name].clone() for name in _ESTIMATE))

    def state_dict(self) -> dict[str, Any]:
        """The reports, the chains and the generator's state; not the codebook or the settings."""
        state: dict[str, Any] = {name: value.clone() for name, value in self._state.items()}
        if self._generator is not None:
            state["generator"] = self._generator.get_state()
        return state | {"version": _STATE_VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from :meth:`state_dict` of a prober with the same codebook and settings."""
        state, like = dict(state_dict), self._state["covariance"]
        if (version := state.pop("version", None)) != _STATE_VERSION:
            raise ValueError(
                f"state_dict has version {version}, but this release reads {_STATE_VERSION}; "
                "pass the result of AdaptiveProber.state_dict, or upgrade torch_pmi"
            )
        saved, own = (_sizes(entries) for entries in (state, self._state))
        if saved != own:
            raise ValueError(
                f"state_dict is for (channel, beams, probe) shapes {saved}, but this prober has "
                f"{own}; build it with the same codebook, antennas and columns"
            )
        if (random := state.pop("generator", None)) is not None:
            self._generator = self._generator or torch.Generator(like.device)
            self._generator.set_state(random.cpu())
        self._state = {name: value.to(like.device, copy=True) for name, value in state.items()}

    def _with_round(
        self, pmi: Tensor, cqi: Tensor | None, mask: Tensor | None
    ) -> dict[str, Tensor]:
        """A copy of the state, spread over the replies' batch and with their round appended."""
        if "pending" not in self._state:
            raise RuntimeError("update() needs a probe to answer; call probe() before each update")
        replies = {k: v for k, v in {"pmi": pmi, "cqi": cqi, "mask": mask}.items() if v is not None}
        for name, value in replies.items():
            checks.tensor(name, value, "")
        checks.indices(pmi, "for the prober")
        checks.mask(None if mask is None else mask.unsqueeze(-1), 1)
        own, done = self.active.shape, self._state["pmi"].shape[-1]
        batch = checks.batch_shape(
            users=(self.active, 0), **{k: (v, 0) for k, v in replies.items()}
        )
        if batch.numel() != pmi.numel() or (done and batch != own):
            raise ValueError(
                f"pmi must have one entry for each user, {tuple(own)}, found shape "
                f"{tuple(pmi.shape)}; drop any round axis, as in pmi[..., 0]"
            )
        if done and (cqi is not None) != ("cqi" in self._state):
            raise ValueError("cqi was given in some rounds only; pass it in every round or in none")
        state = {k: v.expand(batch + v.shape[len(own) :]) for k, v in self._state.items()}
        replies["mask"] = self.active if mask is None else self.active & mask
        replies["probes"] = state.pop("pending")
        for name, value in replies.items():
            value = value if name == "probes" else value.expand(batch)
            earlier = [state[name]] if name in state else []
            state[name] = torch.cat([*earlier, value.detach().unsqueeze(len(batch))], len(batch))
        return state


def _sizes(state: dict[str, Tensor]) -> tuple[tuple[int, ...], ...]:
    channel = state["channel"].shape[state["confidence"].ndim :]
    return tuple(channel), tuple(state["beams"].shape[-2:]), tuple(state["probes"].shape[-2:])
