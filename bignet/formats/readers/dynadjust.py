"""DynAdjust's DNA and DynaML files. They have one reader, as the stations may be in either form."""

from collections.abc import Sequence
from pathlib import Path

from bignet.formats.dynadjust.dna import is_dna, read_dna
from bignet.formats.dynadjust.dynaml import ROOT, read_dynaml
from bignet.formats.dynadjust.network import networks
from bignet.formats.xml import root_element
from bignet.network.faults import Faults
from bignet.network.tables import Tables
from bignet.options.reading import Reading


def recognises(path: Path, head: bytes) -> bool:
    return root_element(head) == ROOT or is_dna(path, head)


def read(paths: Sequence[Path], faults: Faults, reading: Reading) -> list[Tables]:
    files = []
    for path in paths:
        with path.open("rb") as file:
            reader = read_dna if is_dna(path, file.read(4096)) else read_dynaml
        files.append(reader(path, faults, reading.encoding))
    return networks(files, faults, reading)
