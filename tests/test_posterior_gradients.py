import pytest
import torch
from reference import plain_gains, problem, randn
from torch.testing import assert_close

import torch_pmi as tp

CASES = {
    "plain": {},
    "large array": {"antennas": 14, "rounds": 2},
    "moving": {"doppler": 0.03},
    "impaired": {"snr_db": 10, "wrong_reports": 0.1},
    "cqi": {},
    "matrix": {"columns": 3, "rank": 2},
    "moving matrix": {"columns": 2, "doppler": 0.03},
}


@pytest.mark.parametrize("case", CASES)
def test_gradients_match_finite_differences(generator, case):
    options = dict(CASES[case])
    sizes = {
        key: options.pop(key, usual) for key, usual in (("antennas", 5), ("rounds", 4), ("rank", 1))
    }
    h, probes, pmi, codebook = problem(generator, (2,), columns=options.get("columns"), **sizes)
    cqi = plain_gains(h, probes, codebook).amax(-1) if case == "cqi" else None
    samples, mask = randn(generator, 9, probes.shape[-2]), torch.ones_like(pmi, dtype=torch.bool)
    mask[0, 1] = False

    def estimate(probes, codebook, samples):
        estimator = tp.PosteriorEstimator(codebook, differentiable=True, **options)
        result = estimator(probes, pmi, covariance=tp.uplink.prior(samples), cqi=cqi, mask=mask)
        return result.beams @ result.beams.mH, result.confidence

    inputs = [x.requires_grad_() for x in (probes, codebook, samples)]
    assert torch.autograd.gradcheck(estimate, inputs, fast_mode=True)
    assert all(g.norm() > 1e-3 for g in torch.autograd.grad(estimate(*inputs)[1].sum(), inputs))


def test_there_is_no_graph_unless_asked_and_the_numbers_are_the_same(generator):
    _, probes, pmi, codebook = problem(generator)
    plain, graph = (
        tp.PosteriorEstimator(codebook, differentiable=flag)(probes.requires_grad_(), pmi)
        for flag in (False, True)
    )
    assert not plain.channel.requires_grad and graph.channel.requires_grad
    assert_close(plain.second_moment, graph.second_moment)


def test_gradients_are_finite_where_everything_ties(generator):
    _, probes, pmi, codebook = problem(generator, rounds=2, antennas=16)
    mask, eye = torch.tensor([[0, 0], [0, 1], [1, 1]]).bool(), torch.eye(16).to(probes)
    inputs = [x.requires_grad_() for x in (probes * mask[..., None, None], eye)]
    for options in ({}, {"doppler": 0.02}, {"columns": 2}):
        estimator = tp.PosteriorEstimator(codebook, differentiable=True, **options)
        result = estimator(inputs[0], pmi, covariance=inputs[1], mask=mask)
        assert all(g.isfinite().all() for g in torch.autograd.grad(result.confidence.sum(), inputs))


@pytest.mark.parametrize("doppler", [0, 0.02])
def test_vmap_and_export_give_the_eager_result(generator, doppler):
    _, probes, pmi, codebook = problem(generator, rounds=2)
    estimator = tp.PosteriorEstimator(codebook, doppler=doppler, effort=0.1)
    expected = estimator(probes, pmi).second_moment
    assert_close(torch.vmap(estimator)(probes, pmi).second_moment, expected)
    if not doppler:
        exported = torch.export.export(estimator, (probes, pmi)).module()
        assert_close(exported(probes, pmi).second_moment, expected)
