"""Writing the large files of a result while the rest is still being computed. Saving then only links to them."""

import secrets
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from bignet._bundles import Bundle
from bignet._files import sync
from bignet._seals import remembered

_writer: ContextVar[Callable[[Bundle], object] | None] = ContextVar("writer", default=None)


def spool(bundle: Bundle) -> None:
    """Begin to write a bundle that will be in the result, if the caller has said where that goes."""
    if write := _writer.get():
        write(bundle)


@contextmanager
def spooling(destination: Path) -> Iterator[Callable[[], None]]:
    """Gives a function that waits for the writing. Call it before saving, within this block."""
    target = destination.resolve()
    folder = (
        next(parent for parent in target.parents if parent.exists()) / f".{target.name}.draft-{secrets.token_hex(4)}"
    )
    pool, seals = ThreadPoolExecutor(1), ExitStack()

    def write(bundle: Bundle) -> None:
        with suppress(OSError):  # saving will meet it again, and report it
            folder.mkdir(exist_ok=True)
            seal = bundle.write(path := folder / secrets.token_hex(4))
            sync(path)
            seals.enter_context(remembered(path, seal))
            bundle.stored = path, seal

    token = _writer.set(lambda bundle: pool.submit(write, bundle))
    try:
        yield pool.shutdown
    finally:
        _writer.reset(token)
        pool.shutdown(cancel_futures=True)
        seals.close()
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def provisional(is_provisional: bool = True) -> Iterator[None]:
    """What is made within this block may not be in the result, so none of it is written ahead."""
    token = _writer.set(None if is_provisional else _writer.get())
    try:
        yield
    finally:
        _writer.reset(token)
