"""Results behave as torch expects of a container of tensors."""

import io

import pytest
import torch
from reference import C128, problem
from torch.testing import assert_close
from torch.utils.data import default_collate

import torch_pmi as tp


@pytest.fixture(params=["spectral", "matrix", "mle"])
def result(request, generator):
    _, probes, pmi, codebook = problem(generator, batch=(2, 3), rounds=4)
    if request.param == "mle":
        return tp.MLEstimator(codebook, max_iterations=2)(probes, pmi)
    columns = 2 if request.param == "matrix" else None
    return tp.SpectralEstimator(codebook, columns=columns)(probes, pmi)


def same(ours, theirs):
    assert type(ours) is type(theirs)
    assert_close(vars(ours), vars(theirs))


MASK = torch.tensor([[True, False, True], [False, True, False]])
INDICES = [1, slice(1, None), (..., 2), (0, ..., None), (), [1, 0], MASK, (..., MASK[0]), (1, -1)]


def test_an_index_reaches_only_the_leading_axes(result):
    for index in INDICES:
        users = torch.arange(6).view(2, 3)[index]
        expected = {name: value.flatten(0, 1)[users] for name, value in vars(result).items()}
        same(result[index], type(result)(**expected))
        assert result[index].batch_shape == users.shape
    with pytest.raises(IndexError, match=r"leading axes \(2, 3\)"):
        result[0, 0, 0]
    with pytest.raises(TypeError, match="by name"):
        _channel, _beams = result


@pytest.mark.parametrize("target", [torch.float32, torch.complex64, torch.half, torch.ones(1)])
def test_a_cast_changes_only_the_precision(result, target):
    single = {C128: torch.complex64, torch.float64: torch.float32}
    expected = {k: v.to(single.get(v.dtype, v.dtype)) for k, v in vars(result).items()}
    same(result.to(target), type(result)(**expected))
    assert result.to(target).to("cpu", torch.float64).channel.dtype == C128


def test_a_move_keeps_every_dtype(result):
    for name, value in vars(result.to(device="meta")).items():
        assert value.is_meta and value.dtype == getattr(result, name).dtype
    assert result.to("cpu", copy=True).channel is not result.channel
    with pytest.raises(TypeError, match="int64"):
        result.to(torch.long)


def test_collate_and_safe_loading(result):
    same(default_collate([{"a": result[0]}, {"a": result[1]}])["a"], result)
    torch.save(result, file := io.BytesIO())
    same(torch.load(io.BytesIO(file.getvalue()), weights_only=True), result)


def test_a_result_in_place_of_a_tensor_names_the_field(generator):
    h, probes, _, codebook = problem(generator)
    feedback = tp.FeedbackSimulator(codebook)(h, probes)
    result = tp.SpectralEstimator(codebook)(probes, feedback.pmi)
    for field, call in [
        ("pmi", lambda: tp.MLEstimator(codebook)(probes, feedback)),
        ("mask", lambda: tp.MLEstimator(codebook)(probes, feedback.pmi, mask=feedback)),
        ("cqi", lambda: tp.PhaseRetrieval(codebook)(probes, feedback.pmi, cqi=feedback)),
        ("channel", lambda: tp.metrics.beam_precision(result, h)),
        ("beams", lambda: tp.metrics.captured_energy(result, h[..., None])),
        ("channel", lambda: tp.MLEstimator(codebook)(probes, feedback.pmi, init=result)),
        ("pmi", lambda: tp.codebooks.type1_pack(feedback, n1=2, n2=1, rank=1)),
        ("cqi", lambda: tp.codebooks.cqi_bounds(feedback)),
    ]:
        with pytest.raises(TypeError, match=rf"field \.{field}"):
            call()
