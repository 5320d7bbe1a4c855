"""From files to what an FDD experiment needs: downlink vectors and uplink covariances."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ._dataset import ChannelDataset, Channels
from ._errors import MAX_BYTES, ChannelFileError, naming, option
from ._formats import list_files, open_file
from ._memory import is_array
from ._paths import PathSource
from ._selection import Indices, Selection, as_array, resolve

DOWNLINK, UPLINK = "H_dl", "H_ul"
_DOWNLINK_ONLY = ("variable", "band", "snapshots", "subcarriers", "rx")


@dataclass(frozen=True)
class FDDChannels:
    """What :func:`load_fdd` returns.

    Attributes:
        h: the conjugated downlink rows, ``(link, snapshot, subcarrier, d)``; with a sequence
            of receive antennas, ``(link, snapshot, subcarrier, d, len(rx))``.
        covariance: the mean of ``u uᴴ`` over each link's conjugated uplink rows, shaped
            ``(link, 1, 1, d, d)`` to broadcast against ``h``; None without uplink data.
    """

    h: Tensor
    covariance: Tensor | None


def bundled_path(name: str = "uma_fdd") -> Path:
    """A file of simulated users, with variables ``H_dl`` and ``H_ul``, in the package.

    Args:
        name: ``"uma_fdd"`` for 50 users, or ``"uma_walk"`` for 24 who walk at 3 km/h.
    """
    if name not in ("uma_fdd", "uma_walk"):
        raise ValueError(f"name must be 'uma_fdd' or 'uma_walk', got {name!r}")
    package = Path(__file__).resolve().parents[1]
    installed = package / "_data" / f"{name}.h5"
    return installed if installed.exists() else package.parent / "data" / installed.name


def load_fdd(
    downlink: Channels | ChannelDataset | None = None,
    uplink: Channels | ChannelDataset | None = None,
    *,
    rx: int | Sequence[int] = 0,
    normalize: bool = True,
    links: Selection = None,
    progress: bool = False,
    **options: Any,
) -> FDDChannels:
    """Read downlink channel vectors and the uplink covariances of the same links.

    Args:
        downlink, uplink: paths, arrays, tensors, or datasets for any two variables or bands. A
            lone path that holds ``H_dl`` and ``H_ul`` gives both. The default is the
            bundled file.
        rx: the user's antenna, or a sequence of them for a matrix-valued channel.
        normalize: scale each channel to unit (Frobenius) norm. The covariance keeps the file's
            scale, unless that is beyond single precision: then it gets unit trace.
        links: read only these links.
        progress: show a progress bar.
        options: arguments of :class:`ChannelDataset`, for the bands given as paths. ``band``,
            ``snapshots`` and ``subcarriers`` apply to the downlink only.

    Example:
        >>> channels = load_fdd(links=range(10))
        >>> channels.h.shape, channels.covariance.shape
        (torch.Size([10, 4, 2, 32]), torch.Size([10, 1, 1, 32, 32]))
    """
    down, up = open_pair(downlink, uplink, options)
    with naming(down.name):
        positions = resolve(links, len(down), "links")
        antennas = as_array(resolve(rx, down.shape[3], "rx"))
    total = len(positions) * (1 if up is None else 2)
    with tqdm(total=total, unit="link", desc="reading", disable=not progress) as bar:
        h = _downlink_vectors(down, positions, antennas, normalize, bar)
        covariance = None if up is None else _covariances(up, positions, bar)
    return FDDChannels(h[..., 0] if np.ndim(rx) == 0 else h, covariance)


def open_pair(
    downlink: Channels | ChannelDataset | None,
    uplink: Channels | ChannelDataset | None,
    options: dict[str, Any],
    uplink_options: dict[str, Any] | None = None,
) -> tuple[ChannelDataset, ChannelDataset | None]:
    """Open the bands that are given as paths, and check that the two describe the same links."""
    if downlink is None and uplink is not None:
        raise ValueError("uplink data was given without downlink data; give the downlink file too")
    if (
        options
        and isinstance(downlink, ChannelDataset)
        and isinstance(uplink, ChannelDataset | None)
    ):
        raise ValueError(
            f"pass {', '.join(options)} to ChannelDataset: these bands are open already"
        )
    own = dict(uplink_options or {})
    shared = {name: value for name, value in options.items() if name not in _DOWNLINK_ONLY}
    if is_array(downlink):
        downlink = ChannelDataset(downlink, **options)
    elif not isinstance(downlink, ChannelDataset):
        files = list_files(bundled_path() if downlink is None else downlink)
        names = _top_level_names(files[0], options)
        variable = options.get("variable") or (DOWNLINK if DOWNLINK in names else None)
        downlink = ChannelDataset(files, **{**options, "variable": variable})
        named = "variable" in own or "band" in own
        if uplink is None and (named or (variable == DOWNLINK and UPLINK in names)):
            uplink = files
    if uplink is None:
        if own:
            raise ValueError(
                "say where the uplink is: --uplink, --uplink-variable or --uplink-band"
            )
        return downlink, None
    if not isinstance(uplink, ChannelDataset):
        if not is_array(uplink):
            uplink = files = list_files(uplink)
            if UPLINK in _top_level_names(files[0], options):
                own.setdefault("variable", UPLINK)
            elif tuple(files) != downlink.files:
                own.setdefault("variable", options.get("variable"))
        try:
            uplink = ChannelDataset(uplink, **{**shared, **own})
        except ChannelFileError as error:
            raise type(error)(f"uplink {_uplink_flags(str(error))}") from None
    _check_pair(downlink, uplink)
    return downlink, uplink


def _uplink_flags(message: str) -> str:
    for name in ("variable", "axes", "band", "bandwidth", "carriers", "snapshots", "subcarriers"):
        message = message.replace(f"(--{name})", f"of its ChannelDataset (--uplink-{name})")
    return message


def _top_level_names(path: Path, options: dict[str, Any]) -> set[str]:
    with naming(path):
        return set(open_file(path, MAX_BYTES, options.get("allow_external", False)).root.names)


def _check_pair(down: ChannelDataset, up: ChannelDataset) -> None:
    if down.shape[4] != up.shape[4] and down.shape[4] == up.shape[3]:
        raise ChannelFileError(
            f"{up.name}: the uplink has the {down.shape[4]} base station antennas as rx, but "
            "in both bands they must be tx; swap rx and tx in axes= of its ChannelDataset "
            "(--uplink-axes), or for path coefficients save the uplink with the ends swapped"
        )
    for axis, what in ((0, "links"), (4, "base station antennas (tx)")):
        if down.shape[axis] != up.shape[axis]:
            raise ChannelFileError(
                f"{up.name}: the uplink has {up.shape[axis]} {what}, but the downlink in "
                f"{Path(down.name).name} has {down.shape[axis]}; the two must match"
            )
    if down.files != up.files or len(down.files) > 1:
        return
    # Two bands of a file lie a fixed number of slots apart, unless they lack different links.
    first, second = down._sources[0], up._sources[0]
    if isinstance(first, PathSource) and isinstance(second, PathSource):
        pairs = zip(down._links, up._links, strict=True)
        if len({first.links[i].slot - second.links[j].slot for i, j in pairs}) > 1:
            raise ChannelFileError(
                f"{up.name}: the two bands leave different slots empty, so their links do "
                "not pair up; open each as a ChannelDataset whose links= selects the same users"
            )


def _in_double(
    data: ChannelDataset, positions: Indices, bar: tqdm
) -> Iterator[tuple[slice, Tensor]]:
    """Conjugated links, and where they go. Squares of raw values underflow single precision."""
    done = 0
    for piece in data._pieces(positions):
        yield slice(done, done + len(piece)), torch.from_numpy(piece.conj().astype(np.complex128))
        done += len(piece)
        bar.update(len(piece))


def _downlink_vectors(
    data: ChannelDataset, positions: Indices, antennas: np.ndarray, normalize: bool, bar: tqdm
) -> Tensor:
    shape = (len(positions), *data.shape[1:3], data.shape[4], len(antennas))
    h = torch.empty(shape, dtype=torch.complex64)
    for rows, piece in _in_double(data, positions, bar):
        matrices = piece[..., antennas, :].mT
        if normalize:
            norms = torch.linalg.matrix_norm(matrices, keepdim=True)
            if not norms.all():
                index, snapshot, subcarrier = (norms == 0).nonzero()[0, :3].tolist()
                link = data._link_numbers(positions[rows])[index]
                raise ChannelFileError(
                    f"{data._sources[data._file_of(link)].path}: link {link} is all zero "
                    "at snapshot "
                    f"{snapshot}, subcarrier {subcarrier}, so it has no direction; leave it out "
                    f"with {option('links')} or {option('snapshots')}"
                )
            matrices = matrices / norms
        h[rows] = matrices
    return h


def _covariances(data: ChannelDataset, positions: Indices, bar: tqdm) -> Tensor:
    d = data.shape[4]
    result = torch.empty(len(positions), 1, 1, d, d, dtype=torch.complex64)
    for rows, piece in _in_double(data, positions, bar):
        u = piece.flatten(1, 3)
        covariance = u.mT @ u.conj() / u.shape[1]
        trace = covariance.diagonal(dim1=1, dim2=2).real.sum(1)[:, None, None]
        out_of_range = (trace > 0) & ((trace < 1e-30) | (trace > 1e30))
        result[rows, 0, 0] = covariance / torch.where(out_of_range, trace, 1)
    return result
