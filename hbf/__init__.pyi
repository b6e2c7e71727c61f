from .baselines.chain import make_baseline
from .bridge import load_study, make_channels, run_study
from .channels.models import ChannelModel
from .channels.tensors import Channels, DenseChannels, PathChannels
from .errors import ConstraintError, DivergedError, HbfError, InputError
from .link.impairments import impair
from .link.link import Link
from .link.method import Method
from .link.precoder import Precoder
from .link.scoring import Score, precode, score
from .networks.base import Network
from .networks.blocks import full_power, limit_power, phase_shifters, sign_bits, steering, sum_rate, wired
from .networks.making import make_network
from .networks.model_file import load_model, save_model
from .networks.sides import export_sides, split_sides
from .settings.baseline import BaselineSettings
from .settings.channel import ChannelSettings
from .settings.network import NetworkSettings
from .settings.system import System
from .training.train import train

__version__: str
__all__ = [
    "BaselineSettings",
    "ChannelModel",
    "ChannelSettings",
    "Channels",
    "ConstraintError",
    "DenseChannels",
    "DivergedError",
    "HbfError",
    "InputError",
    "Link",
    "Method",
    "Network",
    "NetworkSettings",
    "PathChannels",
    "Precoder",
    "Score",
    "System",
    "export_sides",
    "full_power",
    "impair",
    "limit_power",
    "load_model",
    "load_study",
    "make_baseline",
    "make_channels",
    "make_network",
    "phase_shifters",
    "precode",
    "run_study",
    "save_model",
    "score",
    "sign_bits",
    "split_sides",
    "steering",
    "sum_rate",
    "train",
    "wired",
]
