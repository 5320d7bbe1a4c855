"""The scale of probes, codewords and logits gives the right result, or a warning."""

from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import plain_gains, plain_nll, problem, randn, unit
from torch.testing import assert_close

import torch_pmi as tp

pytestmark = pytest.mark.filterwarnings("error")

ESTIMATORS = {
    "mle": partial(tp.MLEstimator, max_iterations=8),
    "unrolled": partial(tp.MLEstimator, unroll=4),
    "spectral": tp.SpectralEstimator,
    "am": partial(tp.AlternatingMinimization, max_iterations=8),
    "flow": partial(tp.PhaseRetrieval, max_iterations=8),
}
each_estimator = pytest.mark.parametrize("name", ESTIMATORS)


def estimate(name, h, probes, pmi, codebook, **inputs):
    if name in ("am", "flow"):
        inputs["cqi"] = plain_gains(h, probes, codebook).amax(-1)
    return ESTIMATORS[name](codebook)(probes, pmi, **inputs)


@each_estimator
@settings(max_examples=4)
@given(seed=st.integers(0, 99), length=st.sampled_from([1, 0.3, 1e4]))
def test_defaults_give_the_same_beams_at_any_scale(name, seed, length):
    h, probes, pmi, codebook = problem(torch.Generator().manual_seed(seed))
    mask = torch.arange(12) > 0
    scales = torch.tensor([1e-3, 0.5, 100]).view(3, 1, 1, 1).where(mask[:, None, None], 1e6)
    scaled = estimate(name, h, probes * scales, pmi, codebook * length, mask=mask)
    plain = estimate(name, h, probes, pmi, codebook, mask=mask)
    assert tp.metrics.beam_precision(scaled.channel, plain.channel).min() > 1 - 1e-9
    if name in ("am", "flow"):  # the CQI fixes the norm
        assert_close(scaled.channel.norm(dim=-1), plain.channel.norm(dim=-1))


def test_the_scaled_estimate_still_minimises_the_likelihood(generator):
    _, probes, pmi, codebook = problem(generator)
    estimator, probes = tp.MLEstimator(codebook), probes / 1000
    result = estimator(probes, pmi)
    assert_close(result.loss, plain_nll(result.channel, probes, pmi, codebook))
    assert_close(result.channel.norm(dim=-1), torch.full((3,), 8000.0).double())
    assert estimator(probes, pmi, init=result.channel).iterations.max() <= 2
    estimator.radius = 3000.0
    assert_close(estimator(probes, pmi).channel.norm(dim=-1), torch.full((3,), 3000.0).double())


def test_the_gradient_passes_through_the_scale(generator):
    _, probes, pmi, codebook = problem(generator, batch=(), rounds=3, antennas=4)
    estimator, probes = tp.MLEstimator(codebook, unroll=3), (probes / 5).requires_grad_()
    assert torch.autograd.gradcheck(lambda q: estimator(q, pmi).loss, probes, fast_mode=True)


@pytest.mark.parametrize(
    ("scale", "options"),
    [(1, {}), (1e-3, {"tau": 1e-6, "radius": 8}), (30, {"tau": 900}), (5, {"radius": 8})],
)
def test_gumbel_reports_keep_the_channels_norm(generator, scale, options):
    h, vectors = unit(randn(generator, 20)) * 2, randn(generator, 400, 8, 20) * scale
    logits = tp.QuadraticSoftmax(None, options.get("tau", 1))(h, vectors)
    pmi = tp.GumbelSampler().sample(logits, generator)
    found = tp.MLEstimator(None, **options)(vectors, pmi).channel
    assert found.norm() > 1.8 and tp.metrics.beam_precision(found, h) > 0.9


def test_a_given_regularization_is_the_papers():
    eye = torch.eye(2, dtype=torch.complex64)
    estimator = tp.AlternatingMinimization(eye, 0.1)
    result = estimator(eye[None] / 10, torch.tensor([1]), cqi=torch.tensor([4.0]))
    assert_close(result.channel.abs(), torch.tensor([0, 0.1 * 2 / (0.01 + 0.1)]))


@each_estimator
def test_uneven_rounds_give_a_warning(name, generator):
    h, probes, pmi, codebook = problem(generator)
    probes[1, 0] *= 10
    with pytest.warns(UserWarning, match="differs by more than 10 dB"):
        estimate(name, h, probes, pmi, codebook)


def test_a_flat_likelihood_gives_a_warning(generator):
    _, probes, pmi, codebook = problem(generator)
    with pytest.warns(UserWarning, match="raise radius"):
        tp.MLEstimator(codebook, tau=0.5)(probes / 1000, pmi)


@pytest.mark.parametrize("scale", [1, 1e-4])
def test_the_default_sampler_warns_when_noise_drowns_the_gains(generator, scale):
    h, probes, _, codebook = problem(generator)
    layer = tp.QuadraticSoftmax(codebook, allowed=torch.arange(32) > 0)
    logits = layer(h * scale, probes)
    for draw in (tp.GumbelSampler(), tp.GumbelSampler().sample):
        with pytest.warns(UserWarning, match="noise=False") as caught:
            draw(logits)
        assert caught[0].filename == __file__
    # No warning where the noise is asked for, tau is low, or the rounds make up for it.
    tp.GumbelSampler(noise=True)(logits)
    tp.GumbelSampler()(logits / (0.03 * scale**2))
    tp.GumbelSampler()(logits.repeat(1, 100, 1) / scale**2)
    tp.GumbelSampler()(torch.zeros(5))


def test_probes_with_unit_entries_warn_for_hard_reports_only(generator):
    h, vectors = unit(randn(generator, 4, 20)) / 2, randn(generator, 4, 100, 8, 20)
    logits, estimator = tp.QuadraticSoftmax(None)(h, vectors), tp.MLEstimator(None)
    estimator(vectors, tp.GumbelSampler().sample(logits, generator))
    tp.MLEstimator(None, radius=2)(vectors, logits.argmax(-1))
    with pytest.warns(UserWarning, match="scale them to unit norm"):
        estimator(vectors, logits.argmax(-1))
