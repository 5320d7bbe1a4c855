"""Modules, state dicts and results that the release stored open, and give the same numbers."""

from pathlib import Path

import pytest
import torch
from released.write_modules import modules, run
from torch.testing import assert_close

import torch_pmi as tp

FOLDER = Path(__file__).parent / "released"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", modules())
@pytest.mark.parametrize("stored", ["pickle", "state dict"])
def test_a_stored_module_gives_its_stored_result(name, stored):
    saved = torch.load(FOLDER / "results.pt", weights_only=True)
    module = modules()[name][0]
    if stored == "pickle":
        fresh, module = module, torch.load(FOLDER / "modules.pt", weights_only=False)[name]
        assert repr(module) == repr(fresh)
        assert list(module.state_dict()) == list(saved["states"][name])
    else:
        for tensor in module.state_dict().values():
            tensor.zero_()
        module.load_state_dict(saved["states"][name])
    ours, theirs = run(name, module, saved["inputs"]), saved["results"][name]
    assert type(ours) is type(theirs)
    if isinstance(theirs, tp.Estimate):
        ours, theirs = (result[1].channel.view(3, -1) for result in (ours, theirs))
        ours, theirs = ours @ ours.mH, theirs @ theirs.mH  # the phase is arbitrary
    assert_close(ours, theirs, rtol=1e-3, atol=1e-3)
