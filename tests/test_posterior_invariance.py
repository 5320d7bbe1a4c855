"""What must not change a posterior: torch's global settings, scales, and padding."""

from contextlib import contextmanager

import pytest
import torch
from reference import randn
from torch.testing import assert_close

import torch_pmi as tp

CODEBOOK = tp.codebooks.type1(2, 1)


@contextmanager
def double_by_default():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def track(h, covariance, scale=1.0, **options):
    subbands = covariance.ndim == 4
    kind = tp.SubbandProber if subbands else tp.AdaptiveProber
    prober = kind(CODEBOOK, covariance, generator=torch.Generator().manual_seed(0), **options)
    user = tp.FeedbackSimulator(CODEBOOK, columns=options.get("columns"))
    for _ in range(3):
        probe = prober.probe()
        reply = user.subband_reply(h, probe) if subbands else user.reply(h, probe)
        prober.update(reply, probe=probe * scale)
    return prober.predict(1).second_moment


@pytest.mark.parametrize("shape", [(12, 12), (2, 6, 2, 6)], ids=["adaptive", "subband"])
@pytest.mark.parametrize(
    "setting",
    [lambda: torch.autocast("cpu"), lambda: torch.device("meta"), double_by_default],
    ids=["autocast", "default device", "default dtype"],
)
def test_probers_ignore_global_settings(generator, setting, shape):
    h = randn(generator, 2, *shape[: len(shape) // 2], 2, dtype=torch.complex64)
    covariance = torch.diag(0.8 ** torch.arange(12)).view(shape)
    expected = track(h, covariance, doppler=0.02, columns=2)
    with setting():
        found = track(h, covariance, doppler=0.02, columns=2)
    assert_close(found, expected)


@pytest.mark.parametrize("scale", [2.0**-10, 2.0**10])
def test_the_scale_of_a_subband_probe_does_not_matter_without_noise(generator, scale):
    h = randn(generator, 2, 2, 6, dtype=torch.complex128)
    covariance = torch.diag(0.8 ** torch.arange(12).double()).view(2, 6, 2, 6)
    assert_close(track(h, covariance, scale, modes=9), track(h, covariance, modes=9))


@pytest.mark.parametrize("doppler", [0, 0.02])
@pytest.mark.parametrize("scale", [1e-4, 2, 1e4])
def test_the_scale_of_the_codebook_does_not_matter(generator, scale, doppler):
    probes = randn(generator, 3, 5, 6, 4, dtype=torch.complex128)
    pmi = tp.FeedbackSimulator(CODEBOOK)(randn(generator, 3, 6, dtype=torch.complex128), probes).pmi
    found, expected = (
        tp.PosteriorEstimator(CODEBOOK * factor, doppler=doppler)(probes, pmi).second_moment
        for factor in (scale, 1)
    )
    assert_close(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("doppler", [0, 0.02])
def test_a_probe_of_zeros_counts_as_a_lost_report(generator, doppler):
    probes = randn(generator, 2, 3, 6, 4, dtype=torch.complex64)
    pmi, sent = torch.tensor([3, 9, 20]), torch.tensor([[False, True, True], [True, False, False]])
    estimator, padded = tp.PosteriorEstimator(CODEBOOK, doppler=doppler), probes.clone()
    padded[~sent] = 0
    expected = estimator(probes, pmi, mask=sent).second_moment
    assert_close(estimator(padded, pmi).second_moment, expected)
    prober = tp.AdaptiveProber(CODEBOOK, torch.eye(6), doppler=doppler)
    result = prober.update(pmi[:2], probe=padded[:, 0])
    assert prober.rounds.tolist() == [0, 1] and result.confidence.isfinite().all()


def test_a_real_pooled_covariance_is_taken(generator):
    samples, pooled = randn(generator, 2, 3, dtype=torch.complex64), torch.eye(3)
    assert_close(tp.uplink.prior(samples, pooled), tp.uplink.prior(samples, pooled + 0j))


@pytest.mark.parametrize("shape", [(12, 12), (2, 6, 2, 6)], ids=["adaptive", "subband"])
def test_the_compiler_leaves_a_prober_alone(shape):
    kind = tp.SubbandProber if len(shape) == 4 else tp.AdaptiveProber
    prober, graphs = kind(CODEBOOK, torch.eye(12).view(shape), doppler=0.02), []

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph)
    def step(pmi):
        return prober.probe(), prober.update(pmi), prober.predict()

    step(torch.zeros(2, dtype=torch.long))
    assert prober.rounds.all() and not graphs
