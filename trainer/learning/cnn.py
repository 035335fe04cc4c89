"""The paper's CNN: two blocks of convolution, ReLU, BatchNorm and pooling, then two dense layers."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from trainer.arrays.geometry import Array
from trainer.arrays.grid import Grid

SMALLEST = 4  # two blocks leave nothing of a smaller matrix, so it is padded with zeros


class Cnn(nn.Module):
    def __init__(self, array: Array, grid: Grid) -> None:
        super().__init__()
        self.padding = max(SMALLEST - array.size, 0)
        size = array.size + self.padding
        self.conv1, self.norm1 = nn.Conv2d(2, 32, 2), nn.BatchNorm2d(32)
        self.conv2, self.norm2 = nn.Conv2d(32, 64, 2), nn.BatchNorm2d(64)
        self.dense = nn.Linear((size - 2) * ((size - 2) // 2) * 64, 128)
        self.output = nn.Linear(128, grid.size)

    def forward(self, covariance: Tensor, noise_covariance: Tensor) -> Tensor:
        """Logits (n, grid angles) from two (n, M, M, 2) matrices of unit norm."""
        pad = (0, 0, 0, self.padding, 0, self.padding)
        x = torch.cat([F.pad(noise_covariance, pad), F.pad(covariance, pad)], dim=2).permute(0, 3, 1, 2)
        x = F.max_pool2d(self.norm1(self.conv1(x).relu()), (1, 2))
        x = F.max_pool2d(self.norm2(self.conv2(x).relu()), (1, 2))
        x = self.dense(x.permute(0, 2, 3, 1).flatten(1)).relu()
        return self.output(F.dropout(x, 0.3, self.training))
