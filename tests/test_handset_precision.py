"""What the posterior makes of a handset's reports: mixed ranks, a coarse CQI, PMI by capacity."""

import pytest
import torch

import torch_pmi as tp

CODEBOOKS = [tp.codebooks.type1(2, 1, rank) for rank in (1, 2)]


@pytest.fixture
def cell(generator):
    h = torch.randn(40, 8, 2, dtype=torch.complex64, generator=generator) * torch.tensor([1, 0.5])
    return h, tp.probing.haar(16, 8, 4, batch=40, generator=generator)


def captured(cell, sent, mask=None, cqi=None, **options):
    estimator = tp.PosteriorEstimator(CODEBOOKS, columns=2, **options)
    result = estimator(cell[1], sent.pmi, ri=sent.ri, mask=mask, cqi=cqi)
    return tp.metrics.captured_energy(result.beams, cell[0]).mean()


def test_all_reports_beat_those_of_one_rank(cell):
    sent = tp.Handset(CODEBOOKS, snr_db=5, columns=2)(*cell)
    alone = [captured(cell, sent, sent.ri == rank) for rank in (1, 2)]
    assert captured(cell, sent) > max(alone) + 0.02


@pytest.mark.parametrize("snr_db", [-5, 5, 20])
def test_a_coarse_cqi_does_not_lower_the_precision(cell, snr_db):
    for table in (1, 2, 3, 4):
        sent = tp.Handset(CODEBOOKS, snr_db=snr_db, cqi_table=table, columns=2)(*cell)
        if table == 1:
            without = captured(cell, sent)
        assert captured(cell, sent, cqi=sent.cqi, cqi_table=table) > without - 0.003
