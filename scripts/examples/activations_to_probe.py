"""From a network's activations to a sparse probe inside it, for three labels that do not exclude each other.

    python scripts/examples/activations_to_probe.py

A random network and random inputs stand in for yours.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from torch_adadmm import load_model


def batch(rows: int) -> tuple[Tensor, Tensor]:
    inputs = torch.randn(rows, 8)
    return inputs, inputs[:, :3] + 0.1 * torch.randn(rows, 3) > 0.5


def main() -> None:
    torch.manual_seed(0)
    encoder = nn.Sequential(nn.Linear(8, 64), nn.Tanh()).eval()
    with tempfile.TemporaryDirectory() as name, torch.no_grad():
        folder = Path(name)
        for shard in ("train-0", "train-1", "train-2", "validation"):
            inputs, labels = batch(1000)
            save_file({"X": encoder(inputs).bfloat16(), "y": labels}, folder / f"{shard}.safetensors")
        files = "data.path=train-*.safetensors", "data.validation_path=validation.safetensors", "output_dir=run"
        keys = "problem=logistic", "problem.alpha=cv", "problem.path_length=10", "transport=threads"
        subprocess.run([sys.executable, "-m", "torch_adadmm", *files, *keys], cwd=folder, check=True, timeout=600)
        probe = load_model(folder / "run")

        network = nn.Sequential(encoder, probe.to_module())
        inputs, labels = batch(2000)
        print(f"accuracy on new inputs: {((network(inputs) > 0) == labels).float().mean():.3f}")


if __name__ == "__main__":
    main()
