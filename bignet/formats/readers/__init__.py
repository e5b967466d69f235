"""Readers of other programs' files, one module a format.

Each has `recognises(path, head)`, which judges a file by its first bytes, and `read(paths, faults, reading)`, which
gets all the files that it recognised and returns a list of `Tables`.
"""

import pkgutil
from importlib import import_module
from pathlib import Path
from types import ModuleType

_HEAD_BYTES = 1 << 16


def reader_for(path: Path) -> ModuleType | None:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    modules = (import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__))
    return next((module for module in modules if module.recognises(path, head)), None)
