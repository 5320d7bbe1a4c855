"""Probe each user adaptively until the base station is confident of the beam."""

import argparse

import torch
from tqdm import tqdm

import torch_pmi as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--links", type=int, default=50)
parser.add_argument("--target", type=float, default=0.9)
args = parser.parse_args()

generator = torch.Generator().manual_seed(0)
channels = tp.load_fdd(links=range(args.links))
codebook = tp.codebooks.type1()
user = tp.FeedbackSimulator(codebook, snr_db=20, lost_reports=0.05)
prober = tp.AdaptiveProber(
    codebook, channels.covariance, target_confidence=args.target, snr_db=20, generator=generator
)

for _ in tqdm(range(20), "rounds", disable=None):
    result = prober.update(user.reply(channels.h, prober.probe(), generator))  # PMI and CQI
    if not prober.active.any():
        break

precision = tp.metrics.beam_precision(result.channel, channels.h)
print(f"reports per user: mean {prober.rounds.float().mean():.1f}, most {prober.rounds.max()}")
print(f"beam precision {precision.mean():.3f}, expected {result.confidence.mean():.3f}")
