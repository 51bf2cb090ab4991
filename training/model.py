"""The network of `specks.network` in PyTorch, with the fit of the priors inside it.

Training through that fit teaches the network what the priors will add, so that the evidence
of the plane is not counted twice.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from napari_unsalt._core.detect.specks.features import COLUMNS, TRAITS
from napari_unsalt._core.detect.specks.network import (
    EM_ROUNDS,
    EXTENT,
    POOL_FLOOR,
    POOL_GAIN,
    Class,
)


class Network(nn.Module):
    """Layers are named as in the file of weights."""

    def __init__(self) -> None:
        super().__init__()
        self.trunk1, self.trunk2 = nn.Linear(COLUMNS, 192), nn.Linear(192, 96)
        self.pool = nn.Linear(96, 64)
        self.plane1, self.plane2 = nn.Linear(64 + TRAITS + 2, 128), nn.Linear(128, 128)
        self.plane3 = nn.Linear(128, 2 * 96)
        self.head1, self.head2, self.head3 = nn.Linear(96, 96), nn.Linear(96, 96), nn.Linear(96, 64)
        self.log_pseudocounts = nn.Parameter(torch.zeros(len(Class)))

    def forward(
        self,
        features: Tensor,
        counts: Tensor,
        pixels: Tensor,
        traits: Tensor,
        expected: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Return the log posterior of each class, and the log odds of the extent.

        The first two axes are planes and candidates.
        """
        with torch.autocast("cpu", torch.bfloat16):
            codes = self.trunk2(self.trunk1(features).relu_()).relu_()
            pooled, hidden = counts[:, None] @ self.pool(codes).relu_(), self.head1(codes)
        pooled = torch.log(pooled[:, 0].float() * POOL_GAIN / pixels[:, None] + POOL_FLOOR) / 2
        facts = torch.stack([torch.log10(pixels) - 4, expected], dim=1)
        summary = relu(self.plane2(relu(self.plane1(torch.cat([pooled, traits, facts], dim=1)))))
        gain, offset = self.plane3(summary)[:, None].bfloat16().chunk(2, dim=2)
        with torch.autocast("cpu", torch.bfloat16):
            out = self.head3(self.head2(torch.addcmul(offset, hidden, 1 + gain).relu_()).relu_())
        logits, _, extent = out.split([len(Class), 64 - len(Class) - EXTENT**2, EXTENT**2], dim=2)
        logits = logits.float().transpose(1, 2).contiguous()
        likelihood, prior = logits.softmax(dim=1), self.log_pseudocounts.exp()[:, None]
        shares = torch.ones(len(pixels), len(Class), 1)
        for _ in range(EM_ROUNDS):
            joint = likelihood * shares
            shares = (joint * (counts / joint.sum(dim=1))[:, None]).sum(2, keepdim=True) + prior
        return (logits + shares.log()).log_softmax(dim=1), extent
