"""Learn a codebook from a streamed file, on any number of processes and machines.

    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/train_distributed.py [FILE]

FILE holds H_ul and H_dl. For several machines, run this on each, with torchrun's --nnodes and
--node-rank and the first one's address. Without torchrun it trains in one process.
"""

import argparse
import os
from contextlib import nullcontext

import torch
import torch.distributed as dist
from torch.nn.functional import normalize
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader
from tqdm import trange

import torch_pmi as tp
from torch_pmi.training import UnitNorm, learn


def precision(model, h, covariance):
    """The gain of the reported codeword for unit channels, which is the beam precision at T=1."""
    probe = tp.probing.type1_compatible(tp.uplink.subspace(covariance))
    return model(h, probe.unsqueeze(-3)).amax(-1).mean()


def train(layer, path, epochs, batch, leader):
    model = DistributedDataParallel(layer) if dist.is_initialized() else layer
    seed = torch.Generator().manual_seed(0)
    stream = tp.ChannelStream(tp.ChannelDataset(path, "H_ul"), shuffle=True, generator=seed)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for epoch in trange(epochs, desc="epochs", disable=None if leader else True):
        stream.set_epoch(epoch)
        # One process may have a batch more than another; join keeps it from waiting for ever.
        with model.join() if dist.is_initialized() else nullcontext():
            for links in DataLoader(stream, batch):
                samples = links.conj().flatten(1, 3)
                covariance = tp.uplink.covariance(samples).unsqueeze(1)
                optimizer.zero_grad()
                (-precision(model, normalize(samples, dim=-1), covariance)).backward()
                optimizer.step()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", default=tp.io.bundled_path())
    parser.add_argument("--epochs", type=int, default=60)
    parser.add_argument("--batch", type=int, default=5, help="links for each process and step")
    parser.add_argument("--save", help="where to write the state_dict")
    args = parser.parse_args(argv)
    if "RANK" in os.environ:  # set by torchrun
        dist.init_process_group("gloo")
    leader = not dist.is_initialized() or dist.get_rank() == 0

    layer = tp.QuadraticSoftmax(tp.codebooks.type1(2, 2))
    learn("codebook", UnitNorm(), layer)
    train(layer, args.file, args.epochs, args.batch, leader)
    if dist.is_initialized():
        dist.destroy_process_group()

    if leader:
        if args.save:
            torch.save(layer.state_dict(), args.save)
        channels = tp.load_fdd(args.file, links=slice(200))  # the file need not fit in memory
        for name, model in (
            ("Type-I", tp.QuadraticSoftmax(tp.codebooks.type1())),
            ("learned", layer),
        ):
            print(f"{name:10} {precision(model, channels.h, channels.covariance):.3f}")
    return layer


if __name__ == "__main__":
    main()
