"""How often does the misfit alarm, on good logs and on faulty ones, after how many reports?

    python benchmarks/misfit.py
    python benchmarks/misfit.py --rounds 200 --faultless     long logs of users who stand

Users answer with Type-I (2, 2) on the outer subbands. One who stands keeps the first snapshot.
"""

import argparse

import torch

import torch_pmi as tp

CODEBOOKS = [tp.codebooks.type1(2, 2, rank) for rank in (1, 2)]
DOPPLER = 0.026  # of the walking users
DESIGNS = ("random", "structured", "adaptive")
# How each log comes about, and the faults that are then put into it.
LOGS = {
    "standing": ({}, ("random indices", "shifted by a slot")),
    "standing, no uplink": ({"uplink": False}, ("shifted by a slot",)),
    "standing, 0 dB": ({"snr_db": 0}, ("shifted by a slot",)),
    "standing, Handset at 5 dB": ({"handset": True}, ("shifted by a slot",)),
    "walking": ({"walks": True, "doppler": DOPPLER}, ("shifted by a slot",)),
    "walking, taken for standing": ({"walks": True}, ()),
}


def simulate(h, prior, design, rounds, uplink=True, handset=False, walks=False, **options):
    """The estimator that the base station would use, its probes, and the reports."""
    generator, antennas = torch.Generator().manual_seed(0), h.shape[-2]
    codebooks, user = CODEBOOKS[:1], tp.FeedbackSimulator(CODEBOOKS[0], columns=1)
    user.snr_db = options.get("snr_db")
    if handset:
        codebooks, user = CODEBOOKS, tp.Handset(CODEBOOKS, snr_db=5, columns=2)
        options["rule"] = "capacity"
    options["columns"] = user.columns
    covariance = prior if uplink else torch.eye(antennas).to(prior).expand_as(prior)
    prober = tp.AdaptiveProber(codebooks, covariance, generator=generator, **options)
    basis, rows = tp.uplink.subspace(prior), []
    for slot in range(rounds):
        if design == "adaptive":
            probe = prober.probe()
        elif design == "structured":
            probe = tp.probing.structured(1, basis, generator=generator)[:, 0]
        else:
            probe = tp.probing.haar(1, antennas, 8, batch=len(h), generator=generator)[:, 0]
        reply = user.reply(h[:, slot if walks else 0, :, : user.columns], probe, generator)
        ri = reply.ri if handset else torch.ones_like(reply.pmi)
        if design == "adaptive":
            prober.update(reply.pmi, ri=ri)
        rows.append((probe, reply.pmi, ri))
    log = [torch.stack(field, 1) for field in zip(*rows, strict=True)]
    return tp.PosteriorEstimator(codebooks, **options), covariance, log


def spoil(fault, probes, pmi, ri):
    if fault == "random indices":
        return probes, torch.randint(256, pmi.shape, generator=torch.Generator().manual_seed(1)), ri
    return (probes, pmi[:, 1:], ri[:, 1:]) if fault else (probes, pmi, ri)


def alarms(estimator, covariance, log, rounds):
    probes, pmi, ri = (field[:, :rounds] for field in log)
    misfit = estimator.misfit(probes, pmi, covariance=covariance, ri=ri)
    return (misfit > estimator.MISFIT_ALARM).float().mean().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--channels", default=tp.io.bundled_path("uma_walk"))
    parser.add_argument("--rounds", type=int, nargs="+", default=[10, 20, 40])
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--faultless", action="store_true", help="only good logs of still users")
    args = parser.parse_args()
    down = tp.ChannelDataset(args.channels, "H_dl", subcarriers=[0, -1], rx=[0, 1])[:]
    h = down.conj().transpose(1, 2).flatten(0, 1).mT
    samples = tp.ChannelDataset(args.channels, "H_ul")[:].conj().flatten(1, 3)
    prior = tp.uplink.prior(samples).repeat_interleave(2, 0)

    print(f"Alarms in % of {len(h)} logs after {args.rounds} reports:", " | ".join(args.designs))
    for name, (settings, faults) in LOGS.items():
        if args.faultless and settings.get("walks"):
            continue
        runs = [simulate(h, prior, d, max(args.rounds) + 1, **settings) for d in args.designs]
        for fault in ("", *(() if args.faultless else faults)):
            cells = (
                " ".join(f"{100 * alarms(*run, spoil(fault, *log), t):3.0f}" for t in args.rounds)
                for *run, log in runs
            )
            print(f"{'  ' + fault if fault else name:28}", " | ".join(cells), flush=True)
