"""Make the classifier's weights: ``python -m training.train``."""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, nll_loss
from torch.optim.lr_scheduler import LambdaLR

from napari_unsalt._core.detect.specks import network
from napari_unsalt._core.detect.specks.network import Class

from .examples import ABSENT, UNSURE, Batch, batches
from .model import Network

WEIGHTS = Path(network.__file__).with_name("weights.npz")


def losses(model: Network, batch: Batch) -> Tensor:
    """Return the summed losses of the verdict, the class and the extent."""
    features, labels, extents, *rest = map(torch.from_numpy, batch)
    posterior, extent = model(features.bfloat16(), *rest)
    bad, present = labels >= int(Class.WARM), (labels != ABSENT).float()
    # A plane with one hot pixel matters more than one of the many candidates of another.
    present *= (present.shape[1] / present.sum(dim=1, keepdim=True)) ** 0.4
    odds = posterior[:, Class.WARM :].logsumexp(1) - posterior[:, : Class.WARM].logsumexp(1)
    truth = extents[bad]
    return torch.stack(
        [
            binary_cross_entropy_with_logits(odds, bad.float(), present, reduction="sum"),
            nll_loss(posterior, labels.long(), ignore_index=ABSENT, reduction="sum"),
            binary_cross_entropy_with_logits(
                extent[bad].float(),
                (truth == 1).float(),
                (truth != UNSURE).float(),
                reduction="sum",
            ),
        ]
    )


def train(
    data: list[Batch], epochs: int, seed: int, rate: float, model: Network | None = None
) -> Network:
    """Train on `data`, and report on a hundredth of it that is held out."""
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    rng, model = np.random.default_rng(seed), model or Network()
    held, data = data[: len(data) // 100 + 1], data[len(data) // 100 + 1 :]
    matrices, rest = ([p for p in model.parameters() if p.ndim == n] for n in (2, 1))
    optimisers = [
        torch.optim.Muon(matrices, rate, 0.02, adjust_lr_fn="match_rms_adamw", ns_steps=4),
        torch.optim.AdamW(rest, rate, weight_decay=0, fused=True),
    ]
    steps = epochs * len(data)
    plans = [LambdaLR(o, lambda k: min((k + 1) / 100, 1 - k / steps)) for o in optimisers]
    weights, start = torch.tensor([1, 0.15, 0.06]) / 3000, time.perf_counter()
    for epoch in range(epochs):
        for k in rng.permutation(len(data)):
            model.zero_grad()
            (losses(model, data[k]) @ weights).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5, foreach=True)
            for stepper in (*optimisers, *plans):
                stepper.step()
        with torch.no_grad():
            loss = sum(losses(model, b).numpy() for b in held) / sum(b.labels.size for b in held)
        print(
            f"epoch {epoch}: {np.round(loss, 4)}, {time.perf_counter() - start:.0f} s", flush=True
        )
    return model


def save(model: Network, path: Path) -> None:
    """Write the weights as plain arrays, laid out for ``x @ weight``."""
    arrays = {name: np.ascontiguousarray(t.numpy().T) for name, t in model.state_dict().items()}
    np.savez(path, allow_pickle=False, **arrays)


def load(path: Path) -> Network:
    """Read what `save` has written."""
    model = Network()
    with np.load(path) as arrays:
        model.load_state_dict({name: torch.from_numpy(arrays[name].T) for name in arrays})
    return model


def recipe(planes: int, seed: int, start: Network | None = None) -> Network:
    """Train a new network, or carry on from `start`, and then fine-tune it twice."""
    workers, model = os.cpu_count() or 1, start
    if model is None:
        model = train(batches(planes, seed, workers), 14, seed, 5e-3)
    model = train(batches(planes // 2, seed + 1, workers), 6, seed + 1, 2e-3, model)
    earlier = {name: array.clone() for name, array in model.state_dict().items()}
    model = train(batches(planes // 2, seed + 2, workers), 2, seed + 2, 4e-4, model)
    # The last weights alone spare more sharp spots, but miss more blocks and the fringes of hits.
    last = model.state_dict()
    model.load_state_dict({name: 0.75 * last[name] + 0.25 * earlier[name] for name in last})
    return model


def main() -> None:
    """Simulate, train and save."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--planes", type=int, default=160_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    parser.add_argument("--start", type=Path, help="weights to fine-tune, instead of new ones")
    args = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers
    torch.set_num_threads(1)  # the sums, and so the weights, would depend on their number
    save(recipe(args.planes, args.seed, load(args.start) if args.start else None), args.output)


if __name__ == "__main__":
    main()
