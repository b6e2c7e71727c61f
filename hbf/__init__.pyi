from .baselines.chain import make_baseline
from .bridge import make_channels, run_study
from .channels.models import ChannelModel
from .channels.tensors import Channels, DenseChannels, PathChannels
from .errors import ConstraintError, DivergedError, HbfError, InputError
from .link.impairments import impair
from .link.link import Link
from .link.method import Method
from .link.precoder import Precoder, full_power, limit_power, sum_rate
from .link.scoring import Score, precode, score
from .maths import phase_shifters, steering
from .networks.base import Network
from .networks.layers import sign_bits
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
]
