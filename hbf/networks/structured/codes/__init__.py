"""How a user's paths become a Belief in FDD, through B bits."""

from hbf.networks.structured.codes.base import Code
from hbf.networks.structured.codes.codebook import Codebook
from hbf.networks.structured.codes.ordered import OrderedCode, allocation

__all__ = ["Code", "Codebook", "OrderedCode", "allocation"]
