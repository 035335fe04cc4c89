"""A researcher's own networks and losses, sound and mistaken. They also make a study cheap."""

import torch


class Linear(torch.nn.Module):
    def __init__(self, array, grid):
        super().__init__()
        self.layer = torch.nn.Linear(2 * array.size**2, grid.size)

    def forward(self, covariance, noise_covariance):
        return self.layer(covariance.flatten(1))


class Narrow(Linear):
    def forward(self, covariance, noise_covariance):
        return super().forward(covariance, noise_covariance)[:, :5]


def shrink(logits, angle_deg, weights, anchor, recipe):
    """½·‖w‖², whose gradient is w on every device."""
    return sum(weight.square().sum() for weight in weights) / 2


def explode(logits, angle_deg, weights, anchor, recipe):
    return logits.sum() * torch.nan


def unreduced(logits, angle_deg, weights, anchor, recipe):
    return logits.sum(dim=1)
