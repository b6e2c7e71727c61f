"""The paper's FDD network as one would first write it: fp32, dense channels, a loop over users.

`python -m benchmarks.plain_network` prints the seconds of one training step, for training.py to read.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from benchmarks.timing import seconds

K, N, M, Q, B = 2, 32, 64, 8, 32
NOISE = 0.1
BATCH = 1024


def convolution(inputs: int, outputs: int) -> nn.Module:
    return nn.Conv2d(inputs, outputs, (1, 5), padding=(0, 2))


def dense(*widths: int) -> list[nn.Module]:
    return [layer for a, b in pairwise(widths) for layer in (nn.Linear(a, b), nn.BatchNorm1d(b), nn.Mish())]


class ResBlock(nn.Module):
    def __init__(self, maps: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *(convolution(maps, 256), nn.BatchNorm2d(256), nn.Mish()),
            *(convolution(256, 512), nn.BatchNorm2d(512), nn.Mish()),
            *(convolution(512, maps), nn.BatchNorm2d(maps)),
        )

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.mish(x + self.body(x))


class PlainNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        maps = 2 * K * K
        self.phase = nn.Parameter(2 * math.pi * torch.rand(Q, M))
        self.user = nn.Sequential(
            ResBlock(2 * Q), nn.Flatten(), *dense(2 * Q * N, 1024, 512), nn.Linear(512, B), nn.BatchNorm1d(B)
        )
        self.station = nn.Sequential(*dense(K * B, 2048, 1024, 512), nn.Linear(512, M * K + maps * N))
        self.digital = nn.Sequential(nn.BatchNorm2d(maps), nn.Mish(), ResBlock(maps), convolution(maps, maps))

    def forward(self, h: Tensor) -> Tensor:
        """Return the loss for channels `[S, K, N, M]`."""
        pilots, bits = torch.exp(1j * self.phase) / math.sqrt(M), []
        for user in range(K):
            y = pilots @ h[:, user].mT
            y = torch.fft.fft(y + math.sqrt(NOISE) * torch.randn_like(y), norm="ortho")
            soft = self.user(torch.cat([y.real, y.imag], 1)[:, :, None]).sigmoid() - 0.5
            bits.append(soft + (soft.sign() - soft).detach())
        output = self.station(torch.cat(bits, 1))
        analog = torch.exp(1j * output[:, : M * K].view(-1, 1, M, K))
        real, imag = self.digital(output[:, M * K :].reshape(len(h), -1, 1, N)).view(-1, 2, K, K, N).unbind(1)
        sent = analog @ torch.complex(real, imag).permute(0, 3, 1, 2)
        sent = sent / torch.linalg.matrix_norm(sent, keepdim=True).clamp_min(1)
        loss = torch.zeros(())
        for user in range(K):
            gains = (h[:, user, :, None].conj() @ sent)[:, :, 0].abs() ** 2
            loss = loss - torch.log2(1 + gains[..., user] / (gains.sum(-1) - gains[..., user] + NOISE)).mean()
        return loss


def main() -> None:
    network, channels = PlainNetwork(), torch.randn(BATCH, K, N, M, dtype=torch.complex64)
    optimizer = torch.optim.Adam(network.parameters())

    def step() -> None:
        optimizer.zero_grad()
        network(channels).backward()
        optimizer.step()

    print(seconds(step, 2))


if __name__ == "__main__":
    main()
