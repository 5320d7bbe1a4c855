"""``evaluate``: the options of an experiment, checked once."""

import logging
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

from .._core import checks
from ..io._errors import option
from . import limits
from .channel_sets import ChannelSet, open_channels
from .evaluation_results import EvaluationResults
from .methods import METHODS, PERFECT, PMI_ONLY, Experiment
from .own_methods import name_of
from .scoring import Scoring
from .trials import ALL_DESIGNS, DESIGNS

Method = str | Callable | Mapping[str, Callable]
ROUNDS = (1, 3, 5, 10)

_log = logging.getLogger("torch_pmi")


def evaluate(
    channels: Any = None,
    uplink: Any = None,
    *,
    methods: Method | Iterable[Method] = PMI_ONLY,
    designs: str | Iterable[str] | None = None,
    rounds: int | Iterable[int] = ROUNDS,
    panel: Sequence[int] | None = None,
    rank: int = 1,
    mode: int = 1,
    rx: int | None = None,
    wideband: bool = False,
    snr_db: float | None = None,
    wrong_reports: float = 0.0,
    lost_reports: float = 0.0,
    effort: float = 1.0,
    efficiency_snr_db: float = 0.0,
    seed: int = 0,
    progress: bool = False,
    distributed: bool = False,
    **options: Any,
) -> EvaluationResults:
    """Simulate hard PMI on channels, and score methods on the same probes and reports.

    Args:
        channels: what :func:`load_fdd` returns, or what it takes: a path, a dataset, an array or
            a tensor. The default is the bundled channels.
        uplink, options: as for :func:`load_fdd`, unless the channels are loaded already.
        methods: names of built-in methods, ``"all"``, your own functions or modules, and dicts
            that name yours. Yours get a copy of the :class:`Trial`, and return a channel
            ``(..., d[, columns])`` or an :class:`Estimate`.
        designs: ``"random"`` and ``"structured"``, which start with a probe from the uplink if
            there is one, and the purely random ``"haar"``. The default is the first two, or
            ``"random"`` without an uplink.
        rounds: the numbers of reports after which the methods are scored.
        panel, rank, mode: of the Type-I codebook. The default panel is (2, 2), if it fits.
        rx: use the user's first ``rx`` antennas jointly. The default is the rank, or all that
            were loaded.
        wideband: one report for all subcarriers of a snapshot.
        snr_db, wrong_reports, lost_reports: as for :class:`FeedbackSimulator`.
        effort: as for :class:`PosteriorEstimator`.
        efficiency_snr_db: the SNR at which the spectral efficiency is given.
        seed: of all random numbers. A row does not depend on which other methods run.
        progress: show a bar on a terminal.
        distributed: under ``torchrun``, share the work. Every rank must call, and gets all rows.

    Returns:
        A list of dicts with the columns of the result file. ``print`` shows it as tables, and it
        has the methods ``save``, ``plot``, ``plot_calibration`` and ``gain_over``.

    Example:
        >>> def uplink_beam(trial):
        ...     return trial.basis[..., 0]
        >>> rows = evaluate(methods=["mle", uplink_beam], designs="random", rounds=5, links=[0, 1])
        >>> [row["method"] for row in rows]
        ['perfect', 'mle', 'uplink_beam']
    """
    from .. import __version__  # the package imports this module before it sets its version

    names, own = _methods(methods)
    rounds = limits.checked_rounds(rounds)
    limits.check_effort(effort)
    limits.check_decibels("efficiency_snr_db", efficiency_snr_db)
    if snr_db is not None:
        limits.check_decibels("snr_db", snr_db)
    checks.fraction(option("wrong_reports"), wrong_reports)
    checks.fraction(option("lost_reports"), lost_reports)
    data = open_channels(channels, uplink, options)
    links, snapshots, subcarriers, receivers, antennas = data.shape
    panel, rx = _panel_and_rx(data, panel, rank, rx)
    columns = rx * (subcarriers if wideband else 1)
    experiment = Experiment(
        methods=(*(name for name in METHODS if name in names), *own),
        own=own,
        designs=_designs(designs, data.has_uplink),
        rounds=rounds,
        panel=panel,
        rank=rank,
        mode=mode,
        columns=columns if columns > 1 else None,
        snr_db=snr_db,
        wrong_reports=wrong_reports,
        lost_reports=lost_reports,
        effort=effort,
        seed=operator.index(seed),  # the generators hash its repr, which differs for NumPy's types
    )
    scoring = Scoring(experiment, data, rx, wideband, efficiency_snr_db)
    total = links * scoring.samples_per_link
    _log.info(
        f"{total} channels of {links} link(s), {antennas} antennas; Type-I {panel}, rank {rank}, "
        f"{len(experiment.codebook)} precoders; seed {seed}\n"
        f"Read {data.name}: {snapshots} snapshot(s), {subcarriers} subcarrier(s), {receivers} user "
        f"antenna(s), {'with' if data.has_uplink else 'no'} uplink\n"
    )
    limits.check_size(data, experiment, total, scoring.batch_shape)
    settings = {f.name: getattr(experiment, f.name) for f in fields(experiment) if f.name != "own"}
    settings |= {"rx": rx, "wideband": wideband, "efficiency_snr_db": efficiency_snr_db, **options}
    settings |= {"files": data.sources, "has_uplink": data.has_uplink, "version": __version__}
    if own:  # the printed gains are over the first built-in method that was named
        settings["baseline"] = next((name for name in names if name not in own), names[0])
    return EvaluationResults(scoring.run(progress, distributed), settings, data.files)


def _methods(methods: Method | Iterable[Method]) -> tuple[list[str], dict[str, Callable]]:
    """The names of all methods in the order given, and the user's own by name."""
    names: list[str] = []
    own: dict[str, Callable] = {}
    listed = isinstance(methods, Iterable) and not isinstance(methods, str | Mapping)
    entries: Any = methods if listed and not callable(methods) else [methods]
    for entry in entries:
        if isinstance(entry, str):
            checks.choice("a method's name", entry, (*METHODS, "all"))
            names += METHODS if entry == "all" else [entry]
            continue
        named = entry if isinstance(entry, Mapping) else {name_of(entry): entry}
        for name, method in named.items():
            if not isinstance(name, str) or not callable(method) or isinstance(method, type):
                raise TypeError(
                    "methods must hold built-in names, functions, instances of modules, or dicts "
                    f"from a name to a function or module, found {method!r}"
                )
            if name in (*METHODS, PERFECT[1], *own):
                raise ValueError(
                    f"the method name {name!r} is taken; name yours with a dict, as in "
                    "methods=['mle', {'my name': method}]"
                )
            names.append(name)
            own[name] = method
    if not names:
        raise ValueError("methods is empty; give at least one")
    return names, own


def _designs(designs: str | Iterable[str] | None, has_uplink: bool) -> tuple[str, ...]:
    if designs is None:
        return DESIGNS if has_uplink else ("random",)
    chosen = tuple(dict.fromkeys([designs] if isinstance(designs, str) else designs))
    if not chosen:
        raise ValueError("designs is empty; give at least one, or None for the default")
    for design in chosen:
        checks.choice("a design", design, ALL_DESIGNS)
    if "structured" in chosen and not has_uplink:
        raise ValueError(
            f"structured probes need uplink channels; pass {option('uplink')} or --uplink-band"
        )
    return tuple(map(str, chosen))


def _panel_and_rx(
    data: ChannelSet, panel: Sequence[int] | None, rank: int, rx: int | None
) -> tuple[tuple[int, int], int]:
    *_, receivers, antennas = data.shape
    if panel is None:
        panel = (2, 2) if antennas >= 8 else (2, 1) if antennas >= 4 else (1, 1)
    if not isinstance(panel, Sequence) or len(panel) != 2:
        raise ValueError(f"panel must be a pair (n1, n2), found {panel!r}")
    for size in panel:
        checks.count(f"each size of {option('panel')}", size)
    n1, n2 = map(int, panel)
    if (ports := 2 * n1 * n2) > antennas:
        raise ValueError(
            f"{data.name}: the panel {n1, n2} has {ports} ports, but the channels have "
            f"{antennas} base station antenna(s); check {option('panel')} and {option('axes')}"
        )
    # At full rank all precoders have the same gain, so the PMI says nothing.
    users = f"{receivers} user antenna(s),"
    most = min(ports - 1, receivers)
    checks.count(f"{option('rank')}, for {ports} ports and {users}", rank, most=most)
    rx = (data.default_rx or rank) if rx is None else rx
    checks.count(f"rx= (--rx), at rank {rank} with {users}", rx, rank, receivers)
    return (n1, n2), int(rx)
