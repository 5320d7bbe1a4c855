"""Learn the probes of 3 rounds through the estimator, with the score-function gradient."""

import torch
from torch.nn.functional import normalize
from tqdm import trange

import torch_pmi as tp
from torch_pmi.training import LearnedProbes, score_function_loss

ROUNDS, DRAWS = 3, 4
CODEBOOK = tp.codebooks.type1(2, 2)


def train(learned, samples, steps, generator):
    # The Gumbel noise is what explores; a low tau keeps it close to the hard PMI of real users.
    layer, sampler = tp.QuadraticSoftmax(CODEBOOK, tau=0.03), tp.GumbelSampler()
    estimator = tp.MLEstimator(CODEBOOK, unroll=10)
    optimizer = torch.optim.Adam(learned.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in trange(steps, desc="probes", leave=False, disable=None):
        h, probes = samples[torch.randint(len(samples), (64,), generator=generator)], learned()
        logits = layer(h, probes)
        pmi = sampler.sample(logits.expand(DRAWS, *logits.shape), generator)
        losses = -tp.metrics.beam_precision(estimator(probes, pmi).channel, h)
        optimizer.zero_grad()
        score_function_loss(losses, logits, pmi).mean().backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def precision(learned, h, basis):
    probes = learned(basis)
    pmi = tp.FeedbackSimulator(CODEBOOK)(h, probes).pmi
    estimate = tp.MLEstimator(CODEBOOK)(probes, pmi, basis=basis).channel
    return tp.metrics.beam_precision(estimate, h).mean().item()


def main(steps=300, seeds=3):
    channels = tp.load_fdd()
    basis = tp.uplink.subspace(channels.covariance)
    uplink = tp.ChannelDataset(tp.io.bundled_path(), "H_ul")[:].conj()
    # Training runs in the 8 coordinates of each user's uplink subspace, where the probes live.
    samples = (normalize(uplink, dim=-1) @ basis.conj()).flatten(0, -2)
    results = {"random": [], "learned": []}
    for seed in range(seeds):
        generator = torch.Generator().manual_seed(seed)
        learned = LearnedProbes(tp.probing.haar(ROUNDS, 8, 8, generator=generator))
        results["random"].append(precision(learned, channels.h, basis))
        train(learned, samples, steps, generator)
        results["learned"].append(precision(learned, channels.h, basis))
    return {name: torch.tensor(values) for name, values in results.items()}


if __name__ == "__main__":
    for name, values in main().items():
        print(f"{name:10} {values.mean():.3f}  (by seed: {', '.join(f'{x:.3f}' for x in values)})")
