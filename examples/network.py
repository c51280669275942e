"""Shrinks a trained tanh network by decoupling, and by pruning, and plots error against size.

python examples/network.py [PICTURE.png] [--ranks 2 4 ...] [--steps 3000]

Needs PyTorch and matplotlib.
"""

import argparse

import numpy as np
import torch
from matplotlib.figure import Figure

import unbraid

INPUTS, UNITS, OUTPUTS = 6, 64, 2


def arm(u):
    """Where the tip of a planar arm is, given the angles of its six joints."""
    angles = torch.cumsum(u, dim=1)
    return torch.stack([torch.cos(angles).mean(dim=1), torch.sin(angles).mean(dim=1)], dim=1)


def network(units):
    layers = torch.nn.Linear(INPUTS, units), torch.nn.Tanh(), torch.nn.Linear(units, OUTPUTS)
    return torch.nn.Sequential(*layers)


def trained(net, points, targets, steps):
    optimiser = torch.optim.Adam(net.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=steps)
    for _ in range(steps):
        optimiser.zero_grad()
        torch.mean((net(points) - targets) ** 2).backward()
        optimiser.step()
        schedule.step()
    return net


@torch.no_grad()
def pruned(net, points, units):
    """Drop, one by one, the unit that the rest can best replace, and refit the last layer."""
    table = torch.cat([net[:2](points), torch.ones(len(points), 1)], dim=1).double()
    gram, overlap = table.T @ table, table.T @ net(points).double()
    kept = list(range(UNITS + 1))
    while True:
        inverse = torch.linalg.inv(gram[kept][:, kept])
        weights = inverse @ overlap[kept]
        if len(kept) <= units + 1:
            break
        kept.pop(int(torch.argmin((weights**2).sum(dim=1)[:-1] / inverse.diag()[:-1])))
    small = network(len(kept) - 1)
    parts = net[0].weight[kept[:-1]], net[0].bias[kept[:-1]], weights[:-1].T, weights[-1]
    for parameter, part in zip(small.parameters(), parts, strict=True):
        parameter.copy_(part)
    return small


def compared(ranks, steps):
    """For each method, rows of (parameters, error against the network on fresh points)."""
    torch.manual_seed(0)
    points, fresh = 2 * torch.rand(2, 4000, INPUTS) - 1
    net = trained(network(UNITS), points, arm(points), steps)
    targets, wanted = net(points).detach(), net(fresh).detach().numpy()

    def error(values):
        return np.max(np.sqrt(np.mean((values - wanted) ** 2, axis=0)) / wanted.std(axis=0))

    def row(small):
        return sum(p.numel() for p in small.parameters()), error(small(fresh).detach().numpy())

    samples = unbraid.sample(net, (-1, 1))
    rows = {"decoupled": [], "pruned": [], "pruned and retrained": []}
    for rank in ranks:
        model = unbraid.decouple(samples, rank).model
        rows["decoupled"].append((model.n_parameters, error(model(fresh.numpy()))))
        small = pruned(net, points, round((model.n_parameters - OUTPUTS) / (INPUTS + 1 + OUTPUTS)))
        rows["pruned"].append(row(small))
        rows["pruned and retrained"].append(row(trained(small, points, targets, steps)))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", default="network.png")
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 6, 8, 10, 12, 16])
    parser.add_argument("--steps", type=int, default=3000)
    options = parser.parse_args()
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (name, rows), style in zip(
        compared(options.ranks, options.steps).items(), ("o-", "s--", "^:"), strict=True
    ):
        axes.semilogy(*np.transpose(rows), style, label=name)
        print(f"{name}: " + ", ".join(f"{error:.2%} at {size}" for size, error in rows))
    axes.set(xlabel="parameters (the network has 578)", ylabel="relative error, worse output")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(options.picture, dpi=110)


if __name__ == "__main__":
    main()
