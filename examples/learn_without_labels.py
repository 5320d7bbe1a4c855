"""Train a small network to estimate channels from 3 reports, without ever showing it a channel.

All it learns from is a log of probes and PMIs. From 3 reports of a user it proposes a channel, and
the loss is the likelihood of that user's other reports under it.
"""

import torch
from torch import nn
from torch.nn.functional import normalize
from tqdm import trange

import torch_pmi as tp

ROUNDS, LOGGED = 3, 10


class Network(nn.Module):
    """Corrects the spectral estimate, in the 8 coordinates of the user's uplink subspace."""

    def __init__(self, codebook, width=128):
        super().__init__()
        self.spectral = tp.SpectralEstimator(codebook)
        self.mlp = nn.Sequential(
            nn.Linear(16 * (ROUNDS + 1), width),
            nn.GELU(),
            nn.Linear(width, width),
            nn.GELU(),
            nn.Linear(width, 16),
        )

    def forward(self, probes, pmi):
        start = self.spectral(probes, pmi).channel.unsqueeze(-1)
        beams = (probes @ self.spectral.codebook[pmi]).squeeze(-1).mT
        # The phases of the beams and of the coordinates are arbitrary, so take them out.
        beams = torch.cat([start, beams * (beams.mH @ start).sgn().mT], -1) * start.sgn().conj()
        correction = torch.complex(
            *self.mlp(3 * torch.view_as_real(beams).flatten(-3)).chunk(2, -1)
        )
        return start.squeeze(-1) + start.squeeze(-1).sgn() * correction


def main(steps=1500, users=50):
    torch.manual_seed(0)
    channels = tp.load_fdd(links=range(users))
    basis = tp.uplink.subspace(channels.covariance)
    codebook = tp.codebooks.type1(2, 2)
    user, layer = tp.FeedbackSimulator(codebook), tp.QuadraticSoftmax(codebook, tau=0.05)

    # Uplink samples stand in for the users who wrote the log.
    uplink = tp.ChannelDataset(tp.io.bundled_path(), "H_ul")[:users].conj()
    samples = (normalize(uplink, dim=-1) @ basis.conj()).flatten(0, -2)
    logged_probes = tp.probing.haar(LOGGED, 8, 8, batch=samples.shape[:1])
    logged_pmi = user(samples, logged_probes).pmi

    network = Network(codebook)
    optimizer = torch.optim.AdamW(network.parameters(), 3e-3, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in trange(steps, desc="network", disable=None):
        entries = torch.randint(len(logged_pmi), (256, 1)), torch.randperm(LOGGED)
        probes, pmi = logged_probes[entries], logged_pmi[entries]
        estimate = network(probes[:, :ROUNDS], pmi[:, :ROUNDS])
        optimizer.zero_grad()
        layer.nll(estimate, probes[:, ROUNDS:], pmi[:, ROUNDS:]).mean().backward()
        optimizer.step()
        schedule.step()

    # Ten sets of random structured probes for each downlink channel, the same for every method.
    probes = tp.probing.structured(ROUNDS, basis, batch=(10, *channels.h.shape[:-1]))
    pmi = user(channels.h, probes).pmi
    with torch.no_grad():
        coordinates = network(basis.mH.unsqueeze(-3) @ probes, pmi)
    estimates = {
        "spectral": tp.SpectralEstimator(codebook)(probes, pmi, basis=basis).channel,
        "MLE": tp.MLEstimator(codebook)(probes, pmi, basis=basis).channel,
        "network": (basis @ coordinates.unsqueeze(-1)).squeeze(-1),
    }
    return {k: tp.metrics.beam_precision(x, channels.h).mean().item() for k, x in estimates.items()}


if __name__ == "__main__":
    for name, precision in main().items():
        print(f"{name:10} {precision:.3f}")
