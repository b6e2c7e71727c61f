"""The first link of a classical chain: what the receiver of the pilots knows."""

from dataclasses import dataclass

from torch import Tensor

from hbf.channels.tensors import ArrayChannels, Channels, PathChannels
from hbf.estimation import sw_omp
from hbf.estimation.delay_angle import estimate_paths
from hbf.estimation.dictionary import Dictionary, whiten
from hbf.link.link import Link
from hbf.settings.baseline import Classical
from hbf.settings.system import System


@dataclass(frozen=True)
class CsiSource:
    """Estimates the channels of an ideal array: what it knows of the real one's errors is taken out."""

    system: System
    settings: Classical
    pilots: Tensor
    allowed: Tensor | None
    """`[G]`, the atoms of the dictionary that it may choose. None is all."""
    response: Tensor | None
    """`[M]`, the factor that it believes each antenna to have. None is an ideal array."""

    def channels(self, link: Link) -> Channels:
        """Return all that it knows."""
        match self.settings.csi:
            case "perfect":
                return self._perfect(link)
            case "sw-omp":
                return sw_omp.as_channels(*self._sw_omp(link), self.system.array)
            case "delay-angle":
                return self.paths(link)

    def paths(self, link: Link) -> PathChannels:
        """Return what it knows as at most `max_paths` paths."""
        settings = self.settings
        match settings.csi:
            case "perfect":
                known = self._perfect(link)
                if isinstance(known, PathChannels) and known.gain.shape[-1] <= settings.max_paths:
                    return known
                # Too many rays, or no paths at all: fit a few to the exact channel.
                dictionary = Dictionary.of_every_antenna(self.system.array, known.device, settings.grid)
                return estimate_paths(known.dense(), link.noise, dictionary, settings.max_paths)
            case "sw-omp":
                return sw_omp.as_paths(*self._sw_omp(link), self.system.array)
            case "delay-angle":
                received, dictionary = self._sound(link)
                return estimate_paths(received, link.noise, dictionary, settings.max_paths)

    def through_array(self, ideal: Channels) -> Channels:
        """Return the channels that the real array is believed to have, given those of an ideal one."""
        return ideal if self.response is None else ArrayChannels(ideal, self.response.expand(len(ideal), -1))

    def _perfect(self, link: Link) -> Channels:
        known = link.perfect_csi()
        return known if self.response is None else ArrayChannels(known, (1 / self.response).expand(len(known), -1))

    def _sound(self, link: Link) -> tuple[Tensor, Dictionary]:
        """Return the whitened pilots `[S, K, N, U]`, and the dictionary that explains them."""
        whitener, sensing = whiten(self.pilots, self.system)
        if self.response is not None:
            sensing = sensing * self.response
        dictionary = Dictionary(sensing, self.system.array, self.settings.grid, self.allowed)
        return link.sound(self.pilots) @ whitener.T, dictionary

    def _sw_omp(self, link: Link) -> tuple[Tensor, Tensor]:
        settings = self.settings
        received, dictionary = self._sound(link)
        return sw_omp.sw_omp(received, link.noise, dictionary, settings.max_paths, normalize=settings.normalize_atoms)
