"""GNU Gama's XML: the input of gama-local and of gama-g3."""

from collections.abc import Sequence
from pathlib import Path

from bignet._errors import bad_input
from bignet.formats.gama.g3_network import read_g3_network
from bignet.formats.gama.network import read_network
from bignet.formats.gama.schema import ROOTS
from bignet.formats.xml import root_element
from bignet.network.faults import Faults
from bignet.network.tables import Tables
from bignet.options.reading import Reading

_G3_ROOT = "gnu-gama-data"


def recognises(path: Path, head: bytes) -> bool:
    root = root_element(head)
    if root == "gama-local-adjustment":
        raise bad_input(path, "is a result of gama-local; only its input is read")
    return root in (*ROOTS, _G3_ROOT)


def read(paths: Sequence[Path], faults: Faults, reading: Reading) -> list[Tables]:
    parts = []
    for path in paths:
        with path.open("rb") as file:
            reader = read_g3_network if root_element(file.read(1 << 16)) == _G3_ROOT else read_network
        parts.append(reader(path, faults, reading.encoding))
    return parts
