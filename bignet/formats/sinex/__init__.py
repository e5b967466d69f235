"""SINEX, the format in which space geodesy exchanges solutions. What is read and written is in docs/sinex.md."""

from bignet.formats.sinex.blocks import recognises
from bignet.formats.sinex.network import read_prior
from bignet.formats.sinex.series import read_series

__all__ = ["read_prior", "read_series", "recognises"]
