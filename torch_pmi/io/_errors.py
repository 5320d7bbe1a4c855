"""Errors that name the file, the cause and the cure."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

MAX_BYTES = 2**30


class ChannelFileError(ValueError):
    """A file cannot be read as channels, or needs another argument to be read right.

    The error for a missing file is also a ``FileNotFoundError``.
    """


class MissingFileError(ChannelFileError, FileNotFoundError):
    """Caught both as a bad channel file and the way Python reports any missing file."""


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Turn whatever goes wrong while reading `path` into one line that starts with its name."""
    try:
        yield
    except ChannelFileError as error:
        raise ChannelFileError(f"{path}: {error}") from None
    except (FileNotFoundError, NotADirectoryError):
        raise MissingFileError(f"{path}: no such file or folder") from None
    except PermissionError as error:
        raise ChannelFileError(f"{path}: no permission to read it") from error
    except BlockingIOError as error:
        raise ChannelFileError(f"{path}: another program is writing it; close it there") from error
    except MemoryError:
        raise
    except Exception as error:  # h5py, SciPy and NumPy have a dozen ways to reject bad bytes
        detail = " ".join(str(error).split())
        raise ChannelFileError(f"{path}: unreadable, truncated or damaged ({detail})") from error


def option(name: str) -> str:
    """Spell an argument for both Python and the command line."""
    flag = f"{name}-antennas" if name in ("rx", "tx") else name.replace("_", "-")
    return f"{name}= (--{flag})"


def axis_names_hint(names: Sequence[str]) -> str:
    # Sorted and comma-separated, lest the list be taken for the answer.
    return f"out of {', '.join(sorted(names))} (QuaDRiGa's fr gives 'rx tx subcarrier snapshot')"


def listing(names: Sequence[object], most: int = 8) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + rest


def check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise ChannelFileError(
            f"{what} takes {size:,} bytes, over the limit of {limit:,}; raise {option('max_bytes')}"
        )
