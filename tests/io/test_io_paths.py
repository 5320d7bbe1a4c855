"""Path coefficients become the frequency responses that QuaDRiGa's `fr` defines."""

import h5py
import numpy as np
import pytest
from io_writers import (
    MATLAB_WRITERS,
    mat_save_variables,
    random_paths,
    write_mat5,
    write_quadriga_lib,
)
from numpy.testing import assert_allclose

from torch_pmi.io import ChannelDataset, ChannelFileError

GRID = {"bandwidth": 2e7, "carriers": 4}


def response(paths, positions=(0, 0.25, 0.5, 0.75)):
    """(snapshot, subcarrier, rx, tx), from the definition."""
    turn = -2j * np.pi * GRID["bandwidth"]
    return np.array(
        [[(c * np.exp(turn * x * t.astype(float))).sum(-1) for x in positions] for c, t in paths]
    )


def assert_close(actual, expected):
    assert_allclose(actual, expected, atol=1e-6 * np.abs(expected).max())


def write_slots(path, write, slots):
    return write(path, slots if write is write_quadriga_lib else mat_save_variables(slots))


@pytest.mark.parametrize("write", [*MATLAB_WRITERS, write_quadriga_lib])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("paths", "snapshots"), [(3, 3), (3, 1), (1, 1), (1, 12)])
def test_bands_slots_and_delays(tmp_path, write, shared, paths, snapshots):
    links = [random_paths(i, [paths + i // 2] * snapshots, shared) for i in range(4)]
    slots = [(2e9, links[0]), None, (2e9, links[1]), (1e9, links[2]), (1e9, links[3])]
    path = write_slots(tmp_path / "h", write, slots)
    for band, frequency in enumerate([2e9, 1e9]):
        data = ChannelDataset(path, band=band, **GRID)
        assert data.center_frequency == frequency
        assert_close(data[:], [response(link) for link in links[2 * band : 2 * band + 2]])


def test_a_delay_of_one_sample_is_a_column_of_the_dft(tmp_path):
    tap = (np.ones((1, 1, 1), complex), np.full((1, 1, 1), 1 / 2e7))
    path = write_quadriga_lib(tmp_path / "h", [(1e9, [tap])])
    data = ChannelDataset(path, bandwidth=2e7, carriers=8)
    assert_close(data[0].flatten(), np.fft.fft(np.eye(8)[1]))


@pytest.mark.parametrize(
    ("carriers", "positions"),
    [(2, [0, 0.5]), (2.0, [0, 0.5]), (0.3, [0.3]), (0, [0]), ([1, -0.5, 0], [1, -0.5, 0])],
)
def test_carriers_mean_what_they_mean_in_fr(tmp_path, carriers, positions):
    link = random_paths(0)
    path = write_quadriga_lib(tmp_path / "h", [(np.nan, link)])
    data = ChannelDataset(path, bandwidth=2e7, carriers=carriers)
    assert data.center_frequency is None
    assert_close(data[0], response(link, positions))


@pytest.mark.parametrize("empty_groups", [False, True])
@pytest.mark.parametrize("counts", [[0, 4, 1], [2, 0, 0], [0, 3, 0, 1, 0]])
def test_a_snapshot_without_paths_is_zero(tmp_path, counts, empty_groups):
    link = random_paths(0, counts)
    path = write_quadriga_lib(tmp_path / "h", [(1e9, link)], empty_groups=empty_groups)
    assert_close(ChannelDataset(path, **GRID)[0], response(link))
    assert_close(ChannelDataset(path, snapshots=[-1, 1, 0], **GRID)[0], response(link)[[-1, 1, 0]])


def test_snapshots_beyond_the_stated_count_are_not_dropped(tmp_path):
    path = write_quadriga_lib(tmp_path / "h", [(1e9, random_paths(0, [1, 1, 1]))])
    with h5py.File(path, "r+") as file:
        file["channel_1"].attrs["NumSnap"] = 2
    with pytest.raises(ChannelFileError, match="NumSnap"):
        ChannelDataset(path, **GRID)


def test_frequencies_stored_per_snapshot_are_bands(tmp_path):
    link = random_paths(0, [2] * 4)
    path = write_quadriga_lib(tmp_path / "h", [([2e9, 1e9, 2e9, 1e9], link)])
    assert_close(ChannelDataset(path, band=1, **GRID)[0], response(link[1::2]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (GRID, r"several bands.*--band.*0 \(2 GHz\), 1 \(1 GHz\)"),
        ({**GRID, "band": 2}, "no band 2"),
        ({"band": 0}, "--bandwidth.*--carriers"),
        ({"band": 0, "bandwidth": -1, "carriers": 4}, "positive"),
        ({"band": 0, "bandwidth": 1, "carriers": []}, "count or a vector"),
        ({"band": 0, "bandwidth": 1, "carriers": 10**12}, "max_bytes"),
        ({**GRID, "band": 0, "axes": "rx tx"}, "leave out axes"),
    ],
)
def test_missing_or_wrong_arguments(tmp_path, arguments, message):
    path = write_quadriga_lib(tmp_path / "h", [(2e9, random_paths(0)), (1e9, random_paths(1))])
    with pytest.raises(ChannelFileError, match=message):
        ChannelDataset(path, **arguments)


def test_file_without_coefficients(tmp_path):
    with pytest.raises(ChannelFileError, match="holds no channel"):
        ChannelDataset(write_quadriga_lib(tmp_path / "h", [(1e9, [])]), **GRID)


def test_mat_save_file_cut_between_variables(tmp_path):
    variables = mat_save_variables([(1e9, random_paths(0))] * 2)
    path = write_mat5(tmp_path / "h", {k: v for k, v in variables.items() if "00002" not in k})
    with pytest.raises(ChannelFileError, match="channel_00002_Name is missing"):
        ChannelDataset(path, **GRID)


def test_files_of_different_bands_are_not_one_set(tmp_path):
    for name, frequency in [("dl", 2e9), ("ul", 1e9)]:
        write_quadriga_lib(tmp_path / name, [(frequency, random_paths(0))])
    with pytest.raises(ChannelFileError, match="only the files of one band"):
        ChannelDataset(tmp_path, **GRID)


def test_bandwidth_is_one_number(tmp_path):
    path = write_quadriga_lib(tmp_path / "h", [(1e9, random_paths(0))])
    plain, boxed = (ChannelDataset(path, bandwidth=b, carriers=3)[0] for b in (9e6, [[9e6]]))
    assert plain.equal(boxed)
    with pytest.raises(ChannelFileError, match="one number"):
        ChannelDataset(path, bandwidth=[9e6, 5e6], carriers=3)
