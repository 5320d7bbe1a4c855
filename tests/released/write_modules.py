"""Writes modules.pt and results.pt. Run it with commit 5423d2f first on the path."""

import sys
from pathlib import Path

import torch

import torch_pmi as tp


def modules():
    """Each module by name, with the inputs that it is called on."""
    codebook, allowed = tp.codebooks.type1(1, 1), torch.tensor([True, True, False, True])
    reports, tau = ("probes", "pmi"), torch.nn.Parameter(torch.tensor(0.3))
    return {
        "layer": (tp.QuadraticSoftmax(codebook, tau, allowed=allowed), ("h", "probes")),
        "vectors": (tp.QuadraticSoftmax(None, 0.3), ("h", "vectors")),
        "sampler": (tp.GumbelSampler(noise=False, hard=False), ("cqi",)),
        "mle": (tp.MLEstimator(codebook), reports),
        "gumbel": (tp.MLEstimator(codebook, tau=0.5, radius=2), ("strong", "pmi")),
        "spectral": (tp.SpectralEstimator(codebook, columns=2), reports),
        "two-stage": (tp.TwoStageEstimator(codebook), reports),
        "am": (tp.AlternatingMinimization(codebook), reports),
        "flow": (tp.PhaseRetrieval(codebook, "wirtinger", max_iterations=5), reports),
        "probes": (tp.training.LearnedProbes(torch.ones(3, 2).tril()[None] + 0j), ()),
    }


def run(name, module, inputs):
    cqi = {"cqi": inputs["cqi"]} if name in ("am", "flow") else {}
    with torch.no_grad():
        return module(*(inputs[key] for key in modules()[name][1]), **cqi)


if __name__ == "__main__":
    assert not hasattr(tp.Estimate, "to"), f"{tp.__file__} is not the released package"
    folder, generator = Path(sys.argv[0]).parent, torch.Generator().manual_seed(0)
    h = torch.randn(2, 3, dtype=torch.complex64, generator=generator)
    probes = tp.probing.haar(6, 3, 2, generator=generator)
    feedback = tp.FeedbackSimulator(tp.codebooks.type1(1, 1))(h, probes)
    inputs = {"h": h, "probes": probes, "vectors": probes.mT, "strong": probes * 3} | vars(feedback)
    built = {name: module for name, (module, _) in modules().items()}
    states = {name: module.state_dict() for name, module in built.items()}
    results = {name: run(name, module, inputs) for name, module in built.items()}
    torch.save(built, folder / "modules.pt")
    torch.save({"inputs": inputs, "states": states, "results": results}, folder / "results.pt")
