"""GNU Gama's gama-local XML."""

from collections.abc import Sequence
from pathlib import Path

from bignet._errors import bad_input
from bignet.formats.gama.network import read_network
from bignet.formats.gama.schema import ROOTS
from bignet.formats.xml import root_element
from bignet.network.faults import Faults
from bignet.network.tables import Tables
from bignet.options.reading import Reading

_RELATIVES = {"gama-local-adjustment": "a result of gama-local", "gnu-gama-data": "input for gama-g3"}


def recognises(path: Path, head: bytes) -> bool:
    root = root_element(head)
    if root in _RELATIVES:
        raise bad_input(path, f"is {_RELATIVES[root]}; of Gama's files, only the input of gama-local is read")
    return root in ROOTS


def read(paths: Sequence[Path], faults: Faults, reading: Reading) -> list[Tables]:
    return [read_network(path, faults, reading.encoding) for path in paths]
