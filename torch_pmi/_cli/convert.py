"""Rewrite channel files as one HDF5 file that streams fast and needs no options."""

import argparse
from pathlib import Path

import h5py
import numpy as np
from tqdm import tqdm

from ..io import ChannelDataset
from ..io._atomic import atomic_path
from ..io._fdd import DOWNLINK, UPLINK
from ..io._hdf5 import FORMAT_ATTRIBUTE, FORMAT_VERSION
from ..io._source import ATTRIBUTES
from . import file_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    file_options.add_arguments(parser, file_required=True)
    parser.add_argument("output", type=Path, metavar="OUTPUT", help="the HDF5 file to write")
    parser.add_argument("--force", action="store_true", help="replace OUTPUT if it exists")


def run(args: argparse.Namespace) -> None:
    downlink, uplink = file_options.open_bands(args)
    bands = {DOWNLINK: downlink} if uplink is None else {DOWNLINK: downlink, UPLINK: uplink}
    folders = [Path(path).expanduser().resolve() for path in (*args.files, *(args.uplink or ()))]
    if args.output.parent.resolve() in folders:
        raise ValueError(
            f"{args.output}: is inside an input folder, which would then hold every link twice; "
            "choose another OUTPUT"
        )
    if args.output.is_file():
        if any(args.output.samefile(path) for data in bands.values() for path in data.files):
            raise ValueError(f"{args.output}: is one of the inputs; choose another OUTPUT")
        if not args.force:
            raise ValueError(f"{args.output}: exists; choose another OUTPUT, or pass --force")
    with atomic_path(args.output) as temporary, h5py.File(temporary, "w") as file:
        file.attrs[FORMAT_ATTRIBUTE] = FORMAT_VERSION
        for name, data in bands.items():
            _write(file, name, data)
    for name, data in bands.items():
        print(f"{args.output}: {name} (link, snapshot, subcarrier, rx, tx) = {data.shape}")


def _write(file: h5py.File, name: str, data: ChannelDataset) -> None:
    target = file.create_dataset(name, data.shape, np.complex64, chunks=(1, *data.shape[1:]))
    target.attrs["axes"] = "link snapshot subcarrier rx tx"
    for attribute in ATTRIBUTES:
        if (value := getattr(data, attribute)) is not None:
            target.attrs[attribute] = value
    done = 0
    with tqdm(total=len(data), desc=name, unit="link", disable=None) as bar:
        for piece in data._pieces(range(len(data))):
            target[done : done + len(piece)] = piece
            done += len(piece)
            bar.update(len(piece))
