"""Writes probers.pt. Run it with commit 5423d2f first on the path."""

import pickle
import sys
from pathlib import Path

import torch

import torch_pmi as tp

CODEBOOK = tp.codebooks.type1(2, 1)
COVARIANCE = torch.diag(0.5 ** torch.arange(6)) + 0j
# For each prober: its options, the rounds so far, and whether it got the CQI.
CASES = {
    "unused": ({}, 0, False),
    "plain": ({}, 9, False),
    "cqi": ({"target_confidence": 0.9}, 5, True),
    "matrix": ({"columns": 2}, 5, False),
}

if __name__ == "__main__":
    assert not hasattr(tp.AdaptiveProber, "predict"), f"{tp.__file__} is not the released package"
    generator, saved = torch.Generator().manual_seed(0), {}
    for name, (options, rounds, with_cqi) in CASES.items():
        columns = options.get("columns")
        h = COVARIANCE.sqrt() @ torch.randn(
            4, 6, columns or 1, dtype=torch.cfloat, generator=generator
        )
        h = h if columns else h[..., 0]
        own = torch.Generator().manual_seed(1) if name == "plain" else None
        prober = tp.AdaptiveProber(CODEBOOK, COVARIANCE, generator=own, **options)
        user = tp.FeedbackSimulator(CODEBOOK, lost_reports=0.15, columns=columns)
        for _ in range(rounds):
            reply = user(h, prober.probe().unsqueeze(-3), generator)
            cqi = reply.cqi[:, 0] if with_cqi else None
            prober.update(reply.pmi[:, 0], cqi=cqi, mask=reply.mask[:, 0])
        pending, state = prober.probe(), prober.state_dict()
        saved[name] = {"h": h, "probe": pending, "rounds": prober.rounds, "state": state}
        saved[name]["pickle"] = pickle.dumps(prober)
    saved["estimator"] = pickle.dumps(tp.PosteriorEstimator(CODEBOOK, effort=2.0, snr_db=10))
    torch.save(saved, Path(sys.argv[0]).parent / "probers.pt", pickle_protocol=4)
