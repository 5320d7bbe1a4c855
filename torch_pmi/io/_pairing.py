"""Give each user's downlink the same user's uplink, or refuse."""

from pathlib import Path

import numpy as np

from ._errors import ChannelFileError, listing, option, warn
from ._paths import PathSource
from ._reader import Reader
from ._selection import as_array

_IN_ORDER = (
    "if they do belong together in order, pass each band as a tensor, ChannelDataset(...)[:], or "
    "run torch-pmi convert on each alone"
)


def pair(down: Reader, up: Reader) -> tuple[Reader, Reader]:
    """The two bands with the same users in the same order.

    Links of arrays pair by position, and those of path files by slot. A band that skips invalid
    links may leave out users that the other has.
    """
    _check_antennas(down, up)
    users = _users_by_slot(down, up)
    if users is None or np.array_equal(*users):
        if down.kept is None and up.kept is None:
            _check_counts(down, up)
            return down, up
        if np.array_equal(as_array(down.links), as_array(up.links)) and users is None:
            return down, up
        _check_counts(down, up)
        users = np.arange(len(down.selected)), np.arange(len(up.selected))
    elif not (down.skips or up.skips):
        raise ChannelFileError(
            f"{up.name}: the uplink and the downlink in {Path(down.name).name} fill different "
            f"slots, so their links do not pair up; keep the users of both with "
            f"{option('skip_invalid')}, or {_IN_ORDER}"
        )
    first, second = (
        each if band.kept is None else each[band.kept]
        for each, band in zip(users, (down, up), strict=True)
    )
    shared = np.flatnonzero(np.isin(first, second))
    if not shared.size:
        raise ChannelFileError(f"{up.name}: no user has a valid link in both bands")
    order = np.argsort(second, kind="stable")
    partners = order[np.searchsorted(second[order], first[shared])]
    return _keep(down, shared, "downlink", "uplink"), _keep(up, partners, "uplink", "downlink")


def _keep(band: Reader, positions: np.ndarray, name: str, other: str) -> Reader:
    alone = np.setdiff1d(as_array(band.links), band.numbers(positions)).tolist()
    if alone:
        warn(
            f"{band.title}: left out {len(alone)} of {len(band.links)} links of the {name}, whose "
            f"users have no valid {other}: {listing(alone, 20)}"
        )
    return band.narrowed(positions)


def _check_antennas(down: Reader, up: Reader) -> None:
    antennas, (*_, rx, tx) = down.link_shape[-1], up.link_shape
    if antennas != tx and antennas == rx:
        raise ChannelFileError(
            f"{up.name}: the uplink has the {antennas} base station antennas as rx, but "
            "in both bands they must be tx; swap rx and tx in axes= of its ChannelDataset "
            "(--uplink-axes), or for path coefficients save the uplink with the ends swapped"
        )
    if antennas != tx:
        raise _mismatch(down, up, "base station antennas (tx)", antennas, tx)


def _check_counts(down: Reader, up: Reader) -> None:
    if len(down.selected) != len(up.selected):
        what = "links" if down.kept is None and up.kept is None else "links before any is skipped"
        raise _mismatch(down, up, what, len(down.selected), len(up.selected))
    same_total = len(down.starts) == len(up.starts) and down.starts[-1] == up.starts[-1]
    if same_total and (down.starts != up.starts).any() and not _holds_paths(down, up):
        warn(
            f"{up.name}: the files of the two bands hold different numbers of links; they are "
            "paired in order, which mixes users up if each band lacks some"
        )


def _mismatch(down: Reader, up: Reader, what: str, first: int, second: int) -> ChannelFileError:
    return ChannelFileError(
        f"{up.name}: the uplink has {second} {what}, but the downlink in "
        f"{Path(down.name).name} has {first}; the two must match"
    )


def _holds_paths(*bands: Reader) -> bool:
    return all(isinstance(source, PathSource) for band in bands for source in band.sources)


def _users_by_slot(down: Reader, up: Reader) -> tuple[np.ndarray, np.ndarray] | None:
    """The user of each selected link, or None if links pair by position."""
    if not _holds_paths(down, up):
        return None
    files = [[s for s in band.sources if isinstance(s, PathSource)] for band in (down, up)]
    if any(source.roster is None for band in files for source in band):
        _trust_order(down, up, files)
        return None
    rosters = [[np.asarray(source.roster) for source in band] for band in files]
    lengths = [np.array([roster.max() + 1 for roster in band]) for band in rosters]
    if len(down.sources) == len(up.sources):  # then files pair up as well
        lengths = [np.maximum(*lengths)] * 2
        apart = not any(np.isin(*both).any() for both in zip(*rosters, strict=True))
        if apart and down.files != up.files and len(down.selected) == len(up.selected) > 1:
            _trust_order(down, up, files)
            return None
    first, second = (
        _selected(band, [s.users + start for s, start in zip(sources, n.cumsum() - n, strict=True)])
        for band, sources, n in zip((down, up), files, lengths, strict=True)
    )
    one_band = files[0][0].center_frequency == files[1][0].center_frequency
    if one_band and down.files == up.files and not np.array_equal(first, second):
        _trust_order(down, up, files)  # links= has cut the band in two, so a slot is not a user
        return None
    return first, second


def _trust_order(down: Reader, up: Reader, files: list[list[PathSource]]) -> None:
    """Without known users, accept only bands that lie a fixed number of slots apart."""
    first, second = (
        _selected(band, [np.array([link.slot for link in source.links]) for source in sources])
        for band, sources in zip((down, up), files, strict=True)
    )
    unknown = f"{up.name}: the slots do not show which links of the two bands belong to one user"
    if len(first) != len(second) or len(set(first - second)) > 1:
        raise ChannelFileError(f"{unknown}, so they do not pair up; {_IN_ORDER}")
    warn(f"{unknown}; they are paired in order, which mixes users up if each band lacks some")


def _selected(band: Reader, per_file: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(per_file)[as_array(band.selected)]
