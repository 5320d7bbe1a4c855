"""A downlink gets the uplink of its own user, or none."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from io_writers import AXES, write_hdf5, write_quadriga_lib

from torch_pmi.io import ChannelDataset, ChannelFileError, load_fdd

pytestmark = pytest.mark.filterwarnings("ignore:.*left out")

GRID = {"bandwidth": 1e7, "carriers": 2}
DOWN, UP = 2e9, 1e9


def slot(frequency, user, paths=1):
    """Every coefficient of user u is u + 1."""
    coefficients = np.full((1, 2, paths), user + 1, np.complex64)
    return frequency, [(coefficients, np.zeros((1, 1, paths), np.float32))]


def users_of(*bands, **options):
    result = load_fdd(*bands, normalize=False, **options)
    down, up = result.h[:, 0, 0, 0], result.covariance[:, 0, 0, 0, 0].sqrt()
    return [(band.real.round().int() - 1).tolist() for band in (down, up)]


@pytest.mark.parametrize("layout", ["two files", "blocks", "turns", "grid", "grid, band first"])
@pytest.mark.parametrize("written", [True, False], ids=["blocked", "unwritten"])
@settings(max_examples=6)
@given(present=st.lists(st.tuples(st.booleans(), st.booleans()), min_size=2, max_size=5))
def test_bands_pair_by_slot_or_not_at_all(tmp_path_factory, layout, written, present):
    present = [*present[:1], (True, True), (True, True), *present[1:]]
    down, up = (
        [slot(f, u, int(has[i])) if has[i] or written else None for u, has in enumerate(present)]
        for i, f in enumerate((DOWN, UP))
    )
    folder, count = tmp_path_factory.mktemp("pair"), len(present)
    turns = [each for both in zip(down, up, strict=True) for each in both]
    if layout == "two files":
        paths = [write_quadriga_lib(folder / n, s, [64]) for n, s in [("d", down), ("u", up)]]
        bands = [0, 0]
    else:
        slots, grid = {
            "blocks": (down + up, None),
            "turns": (turns, [64]),
            "grid": ([*down, None, *up], [count + 1, 1, 2]),
            "grid, band first": (turns, [2, count]),
        }[layout]
        paths = [write_quadriga_lib(folder / "h", slots, grid)] * 2
        first = next(each[0] for each in slots if each and each[1][0][0].size)
        bands = [0, 1] if first == DOWN else [1, 0]

    def read(**options):
        opened = zip(paths, bands, strict=True)
        return users_of(*(ChannelDataset(p, band=b, **GRID, **options) for p, b in opened))

    both = [user for user, has in enumerate(present) if all(has)]
    assert read(skip_invalid=True) == [both, both]
    if all(a == b for a, b in present):
        assert read() == [both, both]
    else:
        with pytest.raises(ChannelFileError, match=r"do not pair up.*--skip-invalid"):
            read()


def test_the_same_users_selected_by_hand(tmp_path):
    down = write_quadriga_lib(tmp_path / "d", [None, slot(DOWN, 1), slot(DOWN, 2)])
    up = write_quadriga_lib(tmp_path / "u", [slot(UP, 0), slot(UP, 1), None])
    bands = ChannelDataset(down, links=0, **GRID), ChannelDataset(up, links=1, **GRID)
    assert users_of(*bands) == [[1], [1]]
    in_order = [ChannelDataset(path, **GRID)[:] for path in (down, up)]
    assert users_of(*in_order, axes=AXES) == [[1, 2], [0, 1]]


def test_sets_of_files_pair_file_by_file(tmp_path):
    def write(name, frequency, users):
        slots = [None if user is None else slot(frequency, user) for user in users]
        return write_quadriga_lib(tmp_path / name, slots)

    down = [write("d0", DOWN, [0, None]), write("d1", DOWN, [2, 3])]
    up = [write("u0", UP, [0, 1]), write("u1", UP, [2, None])]
    with pytest.raises(ChannelFileError, match="do not pair up"):
        load_fdd(down, up, **GRID)
    assert users_of(down, up, skip_invalid=True, **GRID) == [[0, 2], [0, 2]]


def test_slots_that_do_not_show_the_users_pair_in_order_with_a_warning(tmp_path):
    down, up = ([slot(frequency, user) for user in range(2)] for frequency in (DOWN, UP))
    apart = write_quadriga_lib(tmp_path / "apart", [*down, None, None, *up], [64])
    late = write_quadriga_lib(tmp_path / "late", [None, None, *up])
    halves = write_quadriga_lib(tmp_path / "halves", down + down)
    for first, second in [
        ({"path": apart, "band": 0}, {"path": apart, "band": 1}),
        ({"path": halves, "links": [0, 1]}, {"path": halves, "links": [2, 3]}),
        ({"path": write_quadriga_lib(tmp_path / "early", down)}, {"path": late}),
    ]:
        with pytest.warns(UserWarning, match="paired in order"):
            users = users_of(ChannelDataset(**first, **GRID), ChannelDataset(**second, **GRID))
        assert users == [[0, 1], [0, 1]]


def test_skipping_keeps_arrays_paired(tmp_path):
    down, up = np.broadcast_to(np.arange(1, 7)[:, None, None], (2, 6, 2, 3)).astype(complex)
    down[1], up[4, 0, 0], down[3, 1] = 0, np.nan, 0
    axes = "link snapshot tx"
    path = write_hdf5(tmp_path / "h", {"H_dl": down, "H_ul": up}, axes)
    first, second = (ChannelDataset(band, axes=axes, skip_invalid=True) for band in (down, up))
    with pytest.warns(UserWarning, match="downlink, whose users have no valid uplink: 4"):
        assert users_of(first, second) == [[0, 2, 3, 5]] * 2
    assert (len(first), len(second)) == (5, 5)
    assert users_of(path, skip_invalid=True, links=[5, 4, 0]) == [[5, 0]] * 2
    assert users_of(first, np.nan_to_num(up, nan=5), axes=axes) == [[0, 2, 3, 4, 5]] * 2
    assert load_fdd(path, skip_invalid=True).skipped == (1, 3, 4)  # 3 has no direction in a gap
    with pytest.raises(ChannelFileError, match="5 links before any is skipped"):
        load_fdd(first, up[:5], axes=axes)


def test_options_for_paths_are_not_passed_to_an_uplink_array(tmp_path):
    paths = write_quadriga_lib(tmp_path / "paths", [slot(UP, 0), slot(UP, 1)])
    array = write_hdf5(tmp_path / "array", {"H": np.outer([1, 2], [1, 1j])}, "link tx")
    assert users_of(paths, array, **GRID) == [[0, 1], [0, 1]]
