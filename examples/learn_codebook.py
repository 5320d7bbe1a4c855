"""Learn 256 codewords for a single report, from Type-I, with straight-through gradients."""

import torch
from torch.nn.functional import normalize
from tqdm import trange

import torch_pmi as tp
from torch_pmi.training import UnitNorm, learn


def main(steps=1000):
    generator = torch.Generator().manual_seed(0)
    channels = tp.load_fdd()
    basis = tp.uplink.subspace(channels.covariance)
    uplink = tp.ChannelDataset(tp.io.bundled_path(), "H_ul")[:].conj()
    # In the coordinates of each user's uplink subspace, one codebook can serve them all.
    samples = (normalize(uplink, dim=-1) @ basis.conj()).flatten(0, -2)
    probe = tp.probing.type1_compatible(torch.eye(8, dtype=torch.complex64))[None]

    type1 = tp.codebooks.type1(2, 2)
    layer, estimator = tp.QuadraticSoftmax(type1, tau=0.1), tp.SpectralEstimator(type1)
    learn("codebook", UnitNorm(), layer, estimator)  # the user's and the base station's copy
    sampler = tp.GumbelSampler(noise=False)

    def downlink_precision():
        probes = basis.unsqueeze(-3) @ probe
        estimate = estimator(probes, sampler.sample(layer(channels.h, probes))).channel
        return tp.metrics.beam_precision(estimate, channels.h).mean().item()

    before = downlink_precision()
    optimizer = torch.optim.Adam(layer.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in trange(steps, desc="codebook", disable=None):
        h = samples[torch.randint(len(samples), (256,), generator=generator)]
        estimate = estimator(probe, sampler(layer(h, probe))).channel
        optimizer.zero_grad()
        (-tp.metrics.beam_precision(estimate, h).mean()).backward()
        optimizer.step()
        schedule.step()
    return {"Type-I": before, "learned": downlink_precision()}


if __name__ == "__main__":
    for name, precision in main().items():
        print(f"{name:10} {precision:.3f}")
