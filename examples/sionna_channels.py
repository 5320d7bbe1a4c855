"""Learn probes on channels from Sionna 2 (pip install sionna-no-rt).

Sionna's tensors go in as they are, path loss included: hard PMI does not depend on the scale.
"""

import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, gen_single_sector_topology
from sionna.phy.channel.tr38901 import PanelArray, UMa
from tqdm import trange

import torch_pmi as tp
from torch_pmi.training import LearnedProbes

CARRIER, DUPLEX_GAP = 1.84e9, 100e6


def simulate(users):
    """Uplink (user, 64, 32) and downlink (user, 8, 32) channels of one urban macro sector."""
    station = PanelArray(2, 8, "dual", "cross", "38.901", CARRIER)
    handset = PanelArray(1, 1, "single", "V", "omni", CARRIER)
    model = UMa(CARRIER, "low", handset, station, "downlink")
    model.set_topology(*gen_single_sector_topology(users, 1, "uma", indoor_probability=0.0))
    paths = model(num_time_samples=1, sampling_frequency=1.0)
    # A Sionna model has one carrier, so the uplink is the same paths at a frequency offset.
    bands = torch.linspace(-10e6, 10e6, 64) - DUPLEX_GAP, torch.linspace(-10e6, 10e6, 8)
    # H is (user, rx, rx antenna, tx, tx antenna, time, subcarrier), and h is its conjugate.
    return [cir_to_ofdm_channel(band, *paths)[:, 0, 0, 0, :, 0].mT.conj() for band in bands]


def main(steps=150, users=200):
    config.device, config.seed = "cpu", 0
    generator = torch.Generator().manual_seed(0)
    uplink, downlink = simulate(users)
    basis = tp.uplink.subspace(tp.uplink.covariance(uplink)).unsqueeze(1)
    codebook = tp.codebooks.type1(2, 2)
    user, estimator = tp.FeedbackSimulator(codebook), tp.MLEstimator(codebook)
    unrolled = tp.MLEstimator(codebook, unroll=10)
    learned = LearnedProbes(tp.probing.haar(3, 8, 8, generator=generator))

    def precision(estimator, h):
        probes = learned(basis)
        estimate = estimator(probes, user(h, probes).pmi, basis=basis).channel
        return tp.metrics.beam_precision(estimate, h).mean()

    before = precision(estimator, downlink).item()
    optimizer = torch.optim.Adam(learned.parameters(), 0.02)
    for _ in trange(steps, desc="probes", disable=None):
        subcarrier = torch.randint(uplink.shape[1], (1,), generator=generator)
        optimizer.zero_grad()
        (-precision(unrolled, uplink[:, subcarrier])).backward()  # pathwise: the PMI stays fixed
        optimizer.step()
    return {"random": before, "learned": precision(estimator, downlink).item()}


if __name__ == "__main__":
    for name, precision in main().items():
        print(f"{name:10} {precision:.3f}")
