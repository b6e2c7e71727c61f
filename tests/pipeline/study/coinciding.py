"""A golden case for the power limit. Its source is part of that case's key, so it has a file to itself."""

import torch

import hbf


class Coinciding(hbf.Method):
    """Two equal beams, and a digital stage that is huge in the direction that they cancel."""

    def forward(self, link):
        system = self.system
        samples = len(link.noise)
        analog = torch.ones(samples, system.antennas, 2, dtype=torch.complex64)
        digital = torch.tensor([[1.0, 2**16], [0, -(2**16)]], dtype=torch.complex64)
        return hbf.full_power(hbf.Precoder(analog, digital.expand(samples, system.subcarriers, 2, 2)))
