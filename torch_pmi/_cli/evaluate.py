"""Simulate hard PMI on channels, estimate them, and print the precision of each method."""

import argparse
from pathlib import Path

from .._experiments.evaluation import ROUNDS, evaluate
from .._experiments.limits import MAX_EFFORT, MAX_ROUNDS
from .._experiments.methods import METHODS, PMI_ONLY, POSTERIORS
from .._experiments.outputs import check_outputs
from .._experiments.scoring import rank_and_ranks
from .._experiments.trials import ALL_DESIGNS
from . import file_options

# The flags that are arguments of `evaluate` under the same name.
_OPTIONS = (
    *("methods", "designs", "rounds", "effort", "seed", "panel", "rank", "mode", "rx", "wideband"),
    *("snr_db", "wrong_reports", "lost_reports", "efficiency_snr_db"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--rounds",
        type=int,
        nargs="+",
        default=list(ROUNDS),
        metavar="T",
        help=f"each at most {MAX_ROUNDS} (default: %(default)s)",
    )
    add(
        "--methods",
        nargs="+",
        choices=[*METHODS, "all"],
        default=PMI_ONLY,
        metavar="NAME",
        help=f"out of {', '.join(METHODS)}, or all (default: those that need no CQI)",
    )
    add(
        "--designs",
        nargs="+",
        choices=ALL_DESIGNS,
        help="random and structured (the default) start with a probe from the uplink, which "
        "structured needs; haar is purely random",
    )
    add(
        "--effort",
        type=float,
        default=1.0,
        help=f"the posterior's time, relative to the default; at most {MAX_EFFORT}",
    )
    add("--seed", type=int, default=0)
    add = parser.add_argument_group("the user's reports").add_argument
    add("--panel", type=int, nargs=2, metavar=("N1", "N2"), help="default: 2 2, or less if needed")
    add("--rank", type=int, default=1, help="of the Type-I codebook")
    add("--mode", type=int, default=1, help="of the Type-I codebook")
    add("--rx", type=int, metavar="N", help="use the first N antennas jointly (default: the rank)")
    add("--wideband", action="store_true", help="one report for all subcarriers of a snapshot")
    add(
        "--snr-db", type=float, metavar="DB", help="of the user's channel estimate (default: exact)"
    )
    add("--wrong-reports", type=float, default=0.0, metavar="SHARE", help="from 0 to 1")
    add("--lost-reports", type=float, default=0.0, metavar="SHARE", help="from 0 to 1")
    add = parser.add_argument_group("results").add_argument
    add("--output", type=Path, action="append", default=[], metavar="FILE", help=".csv or .json")
    add("--plot", type=Path, metavar="FILE", help="precision against rounds: .png, .pdf or .svg")
    add("--calibration-plot", type=Path, metavar="FILE", help="precision against confidence")
    add(
        "--efficiency-snr-db",
        type=float,
        default=0.0,
        metavar="DB",
        help="for spectral efficiency (default: 0)",
    )
    add("--no-progress", action="store_true")
    file_options.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    bands = file_options.open_bands(args)
    plots = [path for path in (args.plot, args.calibration_plot) if path]
    check_outputs(args.output, plots, [file for band in bands if band for file in band.files])
    if args.calibration_plot and not {"all", *POSTERIORS} & set(args.methods):
        raise ValueError(
            "--calibration-plot needs a confidence; add posterior or adaptive to --methods"
        )
    options = {name: getattr(args, name) for name in _OPTIONS}
    rows = evaluate(*bands, progress=not args.no_progress, distributed=True, **options)
    if rank_and_ranks()[0] > 0:
        return
    rows.settings = vars(args) | rows.settings | ({} if args.files else {"files": ["bundled"]})
    try:
        for path in args.output:
            rows.save(path)
        if args.plot:
            rows.plot(args.plot)
        if args.calibration_plot:
            rows.plot_calibration(args.calibration_plot)
    finally:  # if a file cannot be written, the tables are all that is left of the run
        print(rows)
