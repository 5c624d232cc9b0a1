"""A linear probe with 40 classes, on embeddings that each rank computes from its own images.

    torchrun --standalone --nproc-per-node=2 scripts/examples/linear_probe.py

A random encoder and noisy patterns stand in for your model and your images.
"""

import os

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_adadmm import LogisticRegression

CLASSES = 40


def embeddings(rows: int, seed: int, device: torch.device) -> tuple[Tensor, Tensor]:
    torch.manual_seed(0)  # all ranks have the same encoder and classes
    encoder = nn.Sequential(nn.Conv2d(3, 8, 4, stride=4), nn.Tanh(), nn.Flatten(), nn.LayerNorm(72)).to(device)
    patterns = torch.randn(CLASSES, 3, 12, 12)
    torch.manual_seed(seed)
    labels = torch.randint(CLASSES, (rows,))
    images = patterns[labels] + 1.5 * torch.randn(rows, 3, 12, 12)
    with torch.no_grad():
        return encoder(images.to(device)), labels.to(device)


def main() -> None:
    gpus = torch.cuda.device_count()
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % gpus) if gpus else torch.device("cpu")
    dist.init_process_group("gloo")  # for this script's own all_reduce; the fit needs none
    rank = dist.get_rank()

    probe = LogisticRegression(C=0.1, transport="torchrun").fit(*embeddings(1500, 1 + rank, device))

    x, y = embeddings(500, 1001 + rank, device)
    accuracy = torch.tensor(probe.score(x, y))
    dist.all_reduce(accuracy)
    if rank == 0:
        print(f"held-out accuracy: {accuracy / dist.get_world_size():.4f}")
        print(f"norm of the weights: {(probe.coef_**2).sum() ** 0.5:.4f}")
        print(f"duality gap: {probe.dual_gap_:.1e}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
