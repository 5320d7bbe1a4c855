"""Write the simulated sample of `torch-pmi estimate` into this folder, or into the one given."""

import sys
from pathlib import Path

import numpy as np
import torch

import torch_pmi as tp

USERS, SLOTS = 4, 24

folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
generator = torch.Generator().manual_seed(0)
h = tp.load_fdd(links=range(USERS), rx=[0, 1]).h[:, 0, 0]
probes = tp.probing.haar(SLOTS, 32, 8, generator=generator)
codebooks = [tp.codebooks.type1(2, 2, rank) for rank in (1, 2)]
sent = tp.Handset(codebooks, snr_db=0, columns=2, lost_reports=0.05)(h, probes, generator)

lines = ["Simulated with data/write_sample.py. Not from a real base station."]
lines.append("user,slot,ri,i11,i12,i13,i2,cqi")
for slot in range(SLOTS):
    for user in range(USERS):
        report, cells = sent[user, slot], [""] * 6
        if report.mask:
            indices = tp.codebooks.type1_indices(report.pmi, n1=2, n2=2, rank=int(report.ri))
            cells = [int(value) for value in (report.ri, *indices, report.cqi)]
        lines.append(",".join(map(str, [user, slot, *cells])))
(folder / "sample_log.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
np.save(folder / "sample_probes.npy", probes.numpy())
uplink = tp.ChannelDataset(tp.io.bundled_path(), "H_ul", subcarriers=[0, 9], rx=[0, 1])[:USERS]
np.savez(folder / "sample_uplink.npz", H_ul=uplink.numpy(), axes="link snapshot subcarrier rx tx")
