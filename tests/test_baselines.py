from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_pmi as tp
from torch_pmi import AlternatingMinimization, PhaseRetrieval, TwoStageEstimator

DOUBLE = torch.complex128
FITS = {
    "alternating": AlternatingMinimization,
    "amplitude": partial(PhaseRetrieval, flow="amplitude"),
    "wirtinger": partial(PhaseRetrieval, flow="wirtinger"),
}
every_fit = pytest.mark.parametrize("name", FITS)


def problem(seed=0, *, batch=(5,), rounds=12, rank=1, columns=None, dtype=DOUBLE):
    generator = torch.Generator().manual_seed(seed)
    codebook = tp.codebooks.type1(2, 1, rank, dtype=dtype)
    shape = (*batch, 6) if columns is None else (*batch, 6, columns)
    h = torch.randn(shape, generator=generator, dtype=dtype)
    probes = tp.probing.haar(rounds, 6, 4, batch=batch, generator=generator, dtype=dtype)
    reports = tp.FeedbackSimulator(codebook, columns=columns)(h, probes)
    return codebook, h, probes, reports.pmi, reports.cqi


def objective(name, x, codebook, probes, pmi, cqi):
    """The paper's objectives for x (..., d, columns), written out."""
    amplitude = torch.linalg.matrix_norm((probes @ codebook[pmi]).mH @ x.unsqueeze(-3))
    if name == "alternating":
        return ((amplitude - cqi.sqrt()) ** 2).sum(-1) + 0.1 * torch.linalg.matrix_norm(x) ** 2
    error = amplitude - cqi.sqrt() if name == "amplitude" else amplitude**2 - cqi
    return (error**2).mean(-1)


def exact(name, codebook, **options):
    ridge = {"regularization": 0} if name == "alternating" else {}
    return FITS[name](codebook, max_iterations=3000, tolerance=1e-9, **ridge, **options)


@every_fit
def test_solves_a_noiseless_problem(name):
    codebook, h, probes, pmi, cqi = problem(rounds=60)
    result = exact(name, codebook)(probes, pmi, cqi=cqi)
    assert result.converged.all()
    assert tp.metrics.phase_distance(result.channel, h).max() < 1e-6


@every_fit
def test_solves_a_noiseless_matrix_problem(name):
    codebook, h, probes, pmi, cqi = problem(batch=(2,), rounds=200, rank=2, columns=2)
    result = exact(name, codebook, columns=2)(probes, pmi, cqi=cqi)
    assert tp.metrics.unitary_distance(result.channel, h).max() < 1e-4
    torch.testing.assert_close(tp.metrics.captured_energy(result.beams, h), torch.ones(2).double())


@every_fit
def test_a_basis_makes_few_rounds_enough(name, generator):
    codebook = tp.codebooks.type1(2, 1, dtype=DOUBLE)
    basis = torch.randn(40, 2, generator=generator, dtype=DOUBLE)
    h = torch.randn(4, 2, generator=generator, dtype=DOUBLE) @ basis.mT
    probes = tp.probing.haar(20, 40, 4, generator=generator, dtype=DOUBLE)
    reports = tp.FeedbackSimulator(codebook)(h, probes)
    result = exact(name, codebook)(probes, reports.pmi, cqi=reports.cqi, basis=basis)
    assert tp.metrics.phase_distance(result.channel, h).max() < 1e-5


@every_fit
@pytest.mark.parametrize(("rank", "columns"), [(1, 1), (2, 3)])
def test_ends_at_a_stationary_point_of_the_papers_objective(name, rank, columns):
    codebook, _, probes, pmi, cqi = problem(batch=(2,), rounds=40, rank=rank, columns=columns)
    cqi = cqi * torch.linspace(0.5, 1.5, 40)  # so that nothing fits exactly
    estimator = FITS[name](codebook, max_iterations=1500, tolerance=1e-7, columns=columns)
    result = estimator(probes, pmi, cqi=cqi)
    x = result.channel.requires_grad_()
    loss = objective(name, x, codebook, probes, pmi, cqi)
    torch.testing.assert_close(result.loss, loss)
    assert torch.autograd.grad(loss.sum(), x)[0].abs().max() < 1e-3


def test_an_alternating_step_is_a_ridge_regression():
    codebook, _, probes, pmi, cqi = problem(batch=())
    start, step = (
        AlternatingMinimization(codebook, 0.3, max_iterations=n)(probes, pmi, cqi=cqi).channel
        for n in (0, 1)
    )
    spectral = tp.SpectralEstimator(codebook)(probes, pmi).channel
    assert tp.metrics.beam_precision(start, spectral) == pytest.approx(1)
    a = (probes @ codebook[pmi]).squeeze(-1).conj()
    expected = torch.linalg.solve(
        a.mH @ a + 0.3 * torch.eye(6).double(), a.mH @ (cqi.sqrt() * (a @ start).sgn())
    )
    torch.testing.assert_close(step, expected)


@every_fit
@given(exponent=st.integers(-30, 15), seed=st.integers(0, 99))
def test_the_estimate_scales_with_the_root_of_the_cqi(name, exponent, seed):
    codebook, _, probes, pmi, cqi = problem(seed, batch=(2,), dtype=torch.complex64)
    estimator = FITS[name](codebook, max_iterations=5)
    plain, scaled = (estimator(probes, pmi, cqi=cqi * s) for s in (1, 4.0**exponent))
    torch.testing.assert_close(scaled.channel / 2.0**exponent, plain.channel)
    torch.testing.assert_close(scaled.beams, plain.beams)


@every_fit
def test_each_channel_stops_by_itself(name):
    codebook, _, probes, pmi, cqi = problem()
    estimator = FITS[name](codebook)
    together = estimator(probes, pmi, cqi=cqi)
    assert len(together.iterations.unique()) > 1
    for index in range(5):
        alone = estimator(probes[index], pmi[index], cqi=cqi[index])
        assert alone.iterations == together.iterations[index]
        assert tp.metrics.phase_distance(alone.channel, together.channel[index]) < 1e-6


@every_fit
def test_reports_an_exhausted_budget(name):
    codebook, _, probes, pmi, cqi = problem()
    result = FITS[name](codebook, max_iterations=2, tolerance=0)(probes, pmi, cqi=cqi)
    assert (result.iterations == 2).all() and not result.converged.any()


@every_fit
def test_masked_rounds_are_as_if_absent(name):
    codebook, _, probes, pmi, cqi = problem()
    mask = torch.arange(12) % 3 > 0
    estimator = FITS[name](codebook, max_iterations=8)
    masked = estimator(probes, pmi.where(mask, -1), cqi=cqi.where(mask, torch.nan), mask=mask)
    absent = estimator(probes[:, mask], pmi[:, mask], cqi=cqi[:, mask])
    assert tp.metrics.phase_distance(masked.channel, absent.channel).max() < 1e-8
    torch.testing.assert_close(masked.loss, absent.loss)


@every_fit
def test_silence_gives_a_zero_channel_and_a_unit_beam(name):
    codebook, _, probes, pmi, cqi = problem(batch=(3,))
    cqi[0] = 0
    mask = torch.tensor([[True], [False], [True]]).expand(3, 12)
    result = FITS[name](codebook)(probes, pmi, cqi=cqi, mask=mask)
    assert (result.channel[:2] == 0).all() and (result.channel[2] != 0).all()
    assert not result.converged[1]
    torch.testing.assert_close(result.beams.norm(dim=(1, 2)), torch.ones(3).double())


@every_fit
@pytest.mark.parametrize("missing", [0, torch.nan])
def test_a_report_without_a_cqi_stays_out_of_the_fit(name, missing):
    codebook, h, probes, pmi, cqi = problem(batch=(3,), rounds=70)
    cqi[:, ::4] = cqi[0] = missing
    result = exact(name, codebook)(probes, pmi, cqi=cqi)
    assert tp.metrics.phase_distance(result.channel[1:], h[1:]).max() < 1e-6
    assert result.converged.tolist() == [False, True, True]
    spectral = tp.SpectralEstimator(codebook)(probes, pmi)
    torch.testing.assert_close(result.beams[0], spectral.beams[0])


def test_alternation_fits_a_beam_orthogonal_to_its_start():
    eye = torch.eye(2, dtype=DOUBLE)
    result = AlternatingMinimization(eye, 0)(
        eye.expand(3, 2, 2), torch.tensor([0, 0, 1]), cqi=torch.tensor([4.0, 4.0, 1.0])
    )
    torch.testing.assert_close(result.channel.abs(), torch.tensor([2.0, 1.0]).double())


@every_fit
def test_measurement_vectors_stand_in_for_a_codebook(name):
    codebook, _, probes, pmi, cqi = problem()
    vectors = (probes @ codebook[..., 0].T).mT
    direct = FITS[name](None, max_iterations=8)(vectors, pmi, cqi=cqi)
    expected = FITS[name](codebook, max_iterations=8)(probes, pmi, cqi=cqi)
    assert tp.metrics.phase_distance(direct.channel, expected.channel).max() < 1e-8


@pytest.mark.parametrize("name", [*FITS, "two-stage"])
@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_shapes_with_shared_probes(name, batch):
    codebook, _, probes, pmi, cqi = problem(batch=(), dtype=torch.complex64)
    extra = {"cqi": cqi} if name in FITS else {}
    result = FITS.get(name, TwoStageEstimator)(codebook)(probes, pmi.expand(*batch, -1), **extra)
    assert result.channel.shape == (*batch, 6) and result.channel.dtype == torch.complex64
    assert result.beams.shape == (*batch, 6, 1)


def test_two_stage_takes_the_first_report_that_arrived():
    codebook, _, probes, pmi, _ = problem()
    mask = torch.arange(12) >= torch.arange(5).unsqueeze(1)
    result = TwoStageEstimator(codebook)(probes, pmi.where(mask, -1), mask=mask)
    expected = torch.stack([probes[i, i] @ codebook[pmi[i, i]] for i in range(5)])
    torch.testing.assert_close(result.beams, expected)
    torch.testing.assert_close(result.channel, expected[..., 0])


def test_two_stage_gives_orthonormal_beams_at_rank_two():
    codebook, _, probes, pmi, _ = problem(rank=2, columns=3)
    result = TwoStageEstimator(codebook, columns=3)(probes, pmi)
    precoder = probes[:, 0] @ codebook[pmi[:, 0]]
    torch.testing.assert_close(result.beams, precoder * 2**0.5)
    torch.testing.assert_close(result.channel, torch.nn.functional.pad(precoder, (0, 1)))


def test_bad_input_is_named():
    codebook, _, probes, pmi, cqi = problem()
    estimator = AlternatingMinimization(codebook)
    weights = torch.nn.functional.one_hot(pmi, len(codebook)).double()
    for message, call in {
        "cqi must be a torch.Tensor": lambda: estimator(probes, pmi, cqi=None),
        "cqi_table=": lambda: estimator(probes, pmi, cqi=pmi % 16),
        "cqi must be finite": lambda: estimator(probes, pmi, cqi=cqi / 0),
        "convert dB": lambda: estimator(probes, pmi, cqi=-cqi),
        "cqi must have shape": lambda: estimator(probes, pmi, cqi=cqi[:, 1:]),
        "indices .* AlternatingMinimization": lambda: estimator(probes, weights, cqi=cqi),
        "indices .* TwoStageEstimator": lambda: TwoStageEstimator(codebook)(probes, weights),
        "regularization": lambda: AlternatingMinimization(codebook, -1.0),
        "flow must be one of": lambda: PhaseRetrieval(codebook, "newton"),
        "max_iterations": lambda: PhaseRetrieval(codebook, max_iterations=-1),
        "tolerance": lambda: PhaseRetrieval(codebook, tolerance=-1),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
