"""The `bignet` command: arguments, progress and exit status."""

import argparse
import gc
import importlib.util
import os
import pkgutil
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from bignet._errors import AdjustmentError, BignetError, printable
from bignet._memory import reuse_freed_memory
from bignet._version import __version__
from bignet.cli import commands

_BAD_INPUT, _NOT_SOLVED = 2, 3


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bignet",
        description="Least-squares adjustment of very large geodetic networks.",
        epilog="Exit status: 0 done, 2 bad input or usage, 3 not determinable or not converged.",
    )
    parser.add_argument("--version", action="version", version=f"bignet {__version__}")
    subparsers = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}").register(subparsers)
    for each in (parser, *subparsers.choices.values()):
        each.allow_abbrev = False  # or every new flag could break someone's script
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if argv is not None:
        return _run(arguments)
    status = _run(arguments, owns_the_process=True)
    gc.freeze()  # or Python would search every object for cycles on its way out
    return status


def _run(arguments: argparse.Namespace, owns_the_process: bool = False) -> int:
    try:
        if owns_the_process:
            _own_the_process()
        arguments.run(arguments)
        sys.stdout.flush()
    except BignetError as error:
        return _fail(str(error), _NOT_SOLVED if isinstance(error, AdjustmentError) else _BAD_INPUT)
    except MemoryError as error:
        return _fail(f"out of memory: {error}", _BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:  # as with `| head`; the work is done by then
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _own_the_process() -> None:
    """Settings that a library call must leave to its caller."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a draft result is removed
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # but not under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    gc.set_threshold(1_000_000)  # importing numba makes many objects, and little garbage
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")  # or its idle threads spin for a tenth of a second
    reuse_freed_memory()
    _spare_pandas()
    _defer_numpy_extras()
    stream: Any
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")


def _fail(message: str, status: int) -> int:
    print(f"bignet: {printable(message)}", file=sys.stderr)
    return status


def _defer_numpy_extras() -> None:
    """SciPy copies every name of NumPy's, which would import these parts. They now load when they are first used."""
    import numpy

    for part in ("f2py", "testing", "polynomial"):
        if (name := f"numpy.{part}") not in sys.modules and (spec := importlib.util.find_spec(name)) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, part, module)


def _spare_pandas() -> None:
    """Arrow looks for pandas once, and would spend a third of a second importing it for nothing."""

    class Absent:
        def find_spec(self, name: str, path: object, target: object = None) -> None:
            if name == "pandas":
                raise ImportError(name)

    import pyarrow

    sys.meta_path.insert(0, absent := Absent())
    pyarrow.array([0])
    sys.meta_path.remove(absent)
