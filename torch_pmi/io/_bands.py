"""Open the downlink and the uplink of the same users."""

from contextlib import closing
from pathlib import Path
from typing import Any

from ._dataset import ChannelDataset, Channels, reader_of, with_reader
from ._errors import MAX_BYTES, ChannelFileError, naming
from ._formats import list_files, open_file
from ._memory import is_array
from ._pairing import pair
from ._paths import PathSource, holds_paths

Band = Channels | ChannelDataset | None

DOWNLINK, UPLINK = "H_dl", "H_ul"
_DOWNLINK_ONLY = ("variable", "band", "snapshots", "subcarriers", "rx")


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


def open_pair(
    downlink: Band,
    uplink: Band,
    options: dict[str, Any],
    uplink_options: dict[str, Any] | None = None,
    *,
    keep_gaps: bool = False,
    read_all: bool = True,
) -> tuple[ChannelDataset, ChannelDataset | None]:
    """Open both bands, with the same users in the same order.

    Unless `keep_gaps`, a downlink that skips invalid links also skips those that are zero at some
    snapshot and subcarrier: an experiment needs a direction there. With `read_all`, a file that
    declares far more links than it stores is refused before any work starts.
    """
    down, up = _open(downlink, uplink, options, dict(uplink_options or {}))
    for band in filter(None, (down, up) if read_all else ()):
        reader_of(band).check_stored(len(band))
    first = reader_of(down) if keep_gaps else reader_of(down).without_gaps()
    if up is None:
        return with_reader(down, first), None
    first, second = pair(first, reader_of(up))
    return with_reader(down, first), with_reader(up, second)


def _open(
    downlink: Band, uplink: Band, options: dict[str, Any], own: dict[str, Any]
) -> tuple[ChannelDataset, ChannelDataset | None]:
    """Open the bands that are not datasets yet. `own` are options for the uplink alone."""
    if downlink is None and uplink is not None:
        raise ValueError("uplink data was given without downlink data; give the downlink file too")
    if isinstance(downlink, ChannelDataset):
        if options and isinstance(uplink, ChannelDataset | None):
            raise ValueError(
                f"pass {', '.join(options)} to ChannelDataset: these bands are open already"
            )
    elif downlink is not None and is_array(downlink):
        downlink = ChannelDataset(downlink, **options)
    else:
        files = list_files(bundled_path() if downlink is None else downlink)
        names, _ = _peek(files[0], options)
        variable = options.get("variable") or (DOWNLINK if DOWNLINK in names else None)
        downlink = ChannelDataset(files, **{**options, "variable": variable})
        named = "variable" in own or "band" in own
        if uplink is None and (named or (variable == DOWNLINK and UPLINK in names)):
            uplink = files
    if uplink is None and own:
        raise ValueError("say where the uplink is: --uplink, --uplink-variable or --uplink-band")
    if uplink is None or isinstance(uplink, ChannelDataset):
        return downlink, uplink
    return downlink, _open_uplink(uplink, downlink, options, own)


def _open_uplink(
    uplink: Channels, downlink: ChannelDataset, options: dict[str, Any], own: dict[str, Any]
) -> ChannelDataset:
    shared = {name: value for name, value in options.items() if name not in _DOWNLINK_ONLY}
    of_paths = False
    if not is_array(uplink):
        uplink = files = list_files(uplink)
        names, of_paths = _peek(files[0], options)
        if UPLINK in names:
            shared["variable"] = UPLINK
        elif tuple(files) != downlink.files and not of_paths:
            shared["variable"] = options.get("variable")
    if of_paths != isinstance(reader_of(downlink).sources[0], PathSource):
        for name in ["axes"] if of_paths else ["bandwidth", "carriers"]:  # meant for the downlink
            shared.pop(name, None)
    try:
        return ChannelDataset(uplink, **{**shared, **own})
    except ChannelFileError as error:
        raise type(error)(f"uplink {_uplink_flags(str(error))}") from None


def _uplink_flags(message: str) -> str:
    for name in ("variable", "axes", "band", "bandwidth", "carriers", "snapshots", "subcarriers"):
        message = message.replace(f"(--{name})", f"of its ChannelDataset (--uplink-{name})")
    return message


def _peek(path: Path, options: dict[str, Any]) -> tuple[set[str], bool]:
    """A file's top-level names, and whether it holds path coefficients."""
    allow_external = options.get("allow_external", False)
    with naming(path), closing(open_file(path, MAX_BYTES, allow_external)) as file:
        return set(file.root.names), holds_paths(file)
