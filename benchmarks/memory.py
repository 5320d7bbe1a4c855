"""Peak memory beyond the inputs and results, each case in a process of its own. Linux only.

python benchmarks/memory.py
"""

import ctypes
import re
import subprocess
import sys
import time
from pathlib import Path

import torch

import torch_pmi as tp

SIZES = {  # channels, rounds, codebook (n1, n2, rank), columns, whether all share their probes
    "100,000 channels": (100_000, 10, (2, 2, 1), None, False),
    "100,000 channels, shared probes": (100_000, 10, (2, 2, 1), None, True),
    "one channel, T=10,000": (1, 10_000, (2, 2, 1), None, False),
    "400 channels, 32 ports, rank 4": (400, 10, (4, 4, 4), 4, False),
}
WORKS = ("likelihood", "spectral", "mle", "posterior")


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(size, work):
    channels, rounds, (n1, n2, rank), columns, shared = SIZES[size]
    generator, codebook = torch.Generator().manual_seed(0), tp.codebooks.type1(n1, n2, rank)
    shape = (channels, 32, columns) if columns else (channels, 32)
    h = torch.randn(shape, dtype=torch.complex64, generator=generator)
    batch = () if shared else (min(channels, 400),)
    probes = tp.probing.haar(rounds, 32, 2 * n1 * n2, batch=batch, generator=generator)
    if not shared:
        probes = probes.repeat(channels // len(probes), 1, 1, 1)
    pmi = tp.FeedbackSimulator(codebook, columns=columns)(h, probes).pmi

    ctypes.CDLL(None).malloc_trim(0)  # memory freed by the set-up would hide what the work takes
    Path("/proc/self/clear_refs").write_text("5")  # restarts this process's peak
    before, began = megabytes("VmRSS"), time.perf_counter()
    if work == "likelihood":
        loss = tp.QuadraticSoftmax(codebook, columns=columns).nll(h.requires_grad_(), probes, pmi)
        results = [loss, *torch.autograd.grad(loss.sum(), h)]
    else:
        estimator = {
            "spectral": tp.SpectralEstimator(codebook, columns=columns),
            "mle": tp.MLEstimator(codebook, columns=columns),
            # Few steps save time here; the memory does not depend on them.
            "posterior": tp.PosteriorEstimator(codebook, columns=columns, effort=0.1),
        }[work]
        results = vars(estimator(probes, pmi)).values()
    extra = megabytes("VmHWM") - before - sum(result.nbytes for result in results) / 2**20
    print(f"{size:<34}{work:<12}{extra:9.0f}{time.perf_counter() - began:9.1f}")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        measure(*sys.argv[1:])
    else:
        print(f"{'':<46}{'MB':>9}{'seconds':>9}", flush=True)
        for size in SIZES:
            for work in WORKS:
                if (size, work) != ("100,000 channels, shared probes", "posterior"):
                    subprocess.run([sys.executable, __file__, size, work], check=True)
