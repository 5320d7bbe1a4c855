"""The misfit alarms on logs that the model cannot explain, and on few others."""

import pytest
import torch
from torch.testing import assert_close

import torch_pmi as tp

CODEBOOK = tp.codebooks.type1(2, 1)
ALARM = tp.PosteriorEstimator.MISFIT_ALARM
USERS, ANTENNAS, ROUNDS = 20, 8, 30


def channels(generator, walks=False):
    """(user, round, d): sums of paths, which turn at their own Doppler shifts if users walk."""
    paths = torch.randn(USERS, 12, ANTENNAS, dtype=torch.complex64, generator=generator)
    shifts = 0.026 * walks * (2 * torch.pi * torch.rand(USERS, 1, 12, generator=generator)).cos()
    return (2j * torch.pi * shifts * torch.arange(ROUNDS)[:, None]).exp() @ paths


def fixed_log(generator, walks=False, **impairments):
    probes = tp.probing.haar(ROUNDS, ANTENNAS, 4, batch=USERS, generator=generator)
    user = tp.FeedbackSimulator(CODEBOOK, **impairments)
    return probes, user.reply(channels(generator, walks), probes, generator).pmi


def alarms(probes, pmi, **options):
    return (tp.PosteriorEstimator(CODEBOOK, **options).misfit(probes, pmi) > ALARM).float().mean()


def test_random_and_shifted_reports_alarm(generator):
    probes, pmi = fixed_log(generator)
    assert alarms(probes, pmi) <= 0.05
    assert alarms(probes[:, :-1], pmi[:, 1:]) == 1
    assert alarms(probes, torch.randint(len(CODEBOOK), pmi.shape, generator=generator)) == 1


def test_walking_users_alarm_unless_their_speed_is_given(generator):
    probes, pmi = fixed_log(generator, walks=True)
    assert alarms(probes, pmi) >= 0.7
    assert alarms(probes, pmi, doppler=0.026) <= 0.05
    assert alarms(probes[:, :-1], pmi[:, 1:], doppler=0.026) >= 0.9


@pytest.mark.parametrize("impairment", [{"snr_db": 0}, {"wrong_reports": 0.3}])
def test_impairments_alarm_unless_they_are_allowed_for(generator, impairment):
    probes, pmi = fixed_log(generator, **impairment)
    assert alarms(probes, pmi, **impairment) <= 0.1
    assert alarms(probes, pmi) >= 0.7


def test_adaptive_probes(generator):
    shares = []
    for walks in (False, True):
        h, user, rounds = channels(generator, walks), tp.FeedbackSimulator(CODEBOOK), []
        eye = torch.eye(ANTENNAS).expand(USERS, -1, -1)
        prober = tp.AdaptiveProber(CODEBOOK, eye, generator=generator)
        for now in h.unbind(1):
            probe = prober.probe()
            rounds.append((probe, user.reply(now, probe).pmi))
            prober.update(rounds[-1][1])
        probes, pmi = (torch.stack(field, 1) for field in zip(*rounds, strict=True))
        shares.append(alarms(probes, pmi))
    assert shares[0] <= 0.1 and shares[1] >= shares[0] + 0.2
    assert alarms(probes[:, :-1], pmi[:, 1:]) >= 0.9


def test_lost_reports_count_for_nothing(generator):
    probes, pmi = fixed_log(generator)
    probes, pmi = probes[0, :12].cdouble(), pmi[1:5, :12].view(2, 2, 12)
    estimator, mask = tp.PosteriorEstimator(CODEBOOK), torch.arange(12) % 3 > 0
    found = estimator.misfit(probes * mask[:, None, None], pmi.where(mask, -1), mask=mask)
    assert found.shape == (2, 2) and found.dtype == torch.float64 and found.max() > 0
    assert_close(found, estimator.misfit(probes[mask], pmi[..., mask]))
    assert not estimator.misfit(probes, pmi, mask=mask & False).any()


def test_measurement_vectors_are_refused():
    with pytest.raises(ValueError, match=r"torch\.eye"):
        tp.PosteriorEstimator(None).misfit(torch.eye(2)[None] + 0j, torch.tensor([0]))
