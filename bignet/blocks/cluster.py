"""Running tasks on Dask: on the user's scheduler, or on one that is started on this machine."""

import asyncio
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from bignet._errors import BignetError, bad_input, some
from bignet._jit import thread_count
from bignet._progress import metered
from bignet._version import __version__
from bignet.linalg.backend import few_blas_threads

_Result = TypeVar("_Result")

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 4
_NO_WORKER_SECONDS = 60
_POLL_SECONDS = 1.0
# Only for the workers that are started here: each has one core.
_ONE_THREAD = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Cluster:
    """A task reads files and writes new ones, so Dask may repeat it on any worker."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self.worker_peak_bytes = 0

    def run(self, task: Callable[..., _Result], calls: Sequence[tuple[Any, ...]]) -> list[_Result]:
        """`[task(*arguments) for arguments in calls]`. Raises the error of the first call that has one."""
        from distributed import KilledWorker

        futures = [self._client.submit(_Call(task, arguments), pure=False) for arguments in calls]
        results = []
        try:
            for future in metered(futures, len(futures)):
                result, error, peak = self._outcome(future)
                if error:
                    raise error
                self.worker_peak_bytes = max(self.worker_peak_bytes, peak)
                results.append(result)
                future.release()  # or Dask would compute it again if its worker died
        except KilledWorker as error:
            raise MemoryError("one task has killed several workers in turn; use more blocks") from error
        finally:
            for future in futures:
                future.release()
        return results

    def _outcome(self, future: Any) -> Any:
        last_worker = time.monotonic()
        while True:
            try:
                with suppress(TimeoutError):
                    return future.result(_POLL_SECONDS)
                if self._client.status != "running":
                    raise CancelledError
                last_worker = time.monotonic() if self._client.nthreads() else last_worker
            except (CancelledError, OSError) as error:
                raise bad_input(self._address, "the connection to the Dask scheduler was lost") from error
            if time.monotonic() - last_worker > _NO_WORKER_SECONDS:
                raise bad_input(self._address, f"the Dask scheduler has had no worker for {_NO_WORKER_SECONDS} s")


class _Call:
    """An object, so that Dask does not search the arguments for tasks of its own."""

    def __init__(self, task: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._task, self._arguments, self._version = task, arguments, __version__
        self.__name__ = task.__name__.strip("_")

    def __call__(self) -> tuple[Any, Exception | None, int]:
        try:
            if self._version != __version__:
                raise bad_input("scheduler", f"a worker has bignet {__version__}, and this is {self._version}")
            return few_blas_threads(self._task)(*self._arguments), None, _peak_bytes()
        except (BignetError, MemoryError) as error:  # as a value, or Dask would log it as a crash
            return None, error, 0
        finally:
            pa.default_memory_pool().release_unused()


def _peak_bytes() -> int:
    with suppress(ImportError):
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return 0


def require_extra() -> None:
    if missing := [name for name in ("distributed", "pymetis") if not find_spec(name)]:
        cause = f"it needs {some(missing)}. Install bignet's extra 'blocks', or: pip install distributed pymetis"
        raise bad_input("blocks", cause)


@contextmanager
def connect(scheduler: str | None, scratch: Path, most_workers: int) -> Iterator[Cluster]:
    import dask
    from distributed import Client

    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}))
        address = scheduler or stack.enter_context(_local_cluster(scratch, min(thread_count(), most_workers)))
        try:
            with ThreadPoolExecutor(1) as pool:  # as the caller's thread may have an event loop
                pool.submit(asyncio.run, _greet(address)).result()
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            cause = "it does not answer" if isinstance(error, OSError) else str(error)
            raise bad_input(address, f"no Dask scheduler can be reached there: {cause}") from error
        yield Cluster(stack.enter_context(client), address)


async def _greet(address: str) -> None:
    """A client would wait for ever on a port that accepts the connection and then says nothing."""
    from distributed import Security, comm

    connecting = comm.connect(address, _CONNECT_SECONDS, **Security().get_connection_args("client"))
    (await asyncio.wait_for(connecting, _CONNECT_SECONDS)).abort()


@contextmanager
def _local_cluster(scratch: Path, workers: int) -> Iterator[str]:
    """The workers start through Dask's command. `LocalCluster` would have each run the user's script again."""
    import dask
    from distributed import LocalCluster

    with dask.config.set({"temporary-directory": str(scratch)}):
        cluster = LocalCluster(
            n_workers=0, host=_LOOPBACK, dashboard_address=f"{_LOOPBACK}:0", scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )  # fmt: skip
    with cluster:
        command = [
            sys.executable, "-P", "-m", "distributed.cli.dask_worker", cluster.scheduler_address,
            f"--nworkers={workers}", "--nthreads=1", "--memory-limit=0", f"--host={_LOOPBACK}", "--no-dashboard",
            f"--dashboard-address={_LOOPBACK}:0", f"--local-directory={scratch}", "--death-timeout=30",
        ]  # fmt: skip
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        quiet = subprocess.DEVNULL
        with subprocess.Popen(
            command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True
        ) as nannies:
            try:
                yield cluster.scheduler_address
            finally:
                _kill(nannies)


def _kill(nannies: subprocess.Popen[bytes]) -> None:
    """They hold nothing that is not in a file, and one in a long factorisation would not hear a request to stop."""
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError):
            os.killpg(nannies.pid, signal.SIGKILL)
    else:
        nannies.kill()
