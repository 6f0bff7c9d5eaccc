"""Executes runs on this machine's cores or on a Dask cluster, and yields each outcome as soon as it is ready.

Every run happens in a child process. libsumo allows only one simulation in a process, and a crash then loses only one
run.
"""

import json
import logging
import os
import pickle
import shutil
import subprocess
import sys
import threading
import traceback
import zlib
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from queue import LifoQueue
from typing import Any

from sumo_bridge.common.errors import BridgeError, InputError
from sumo_bridge.common.files import temporary_folder
from sumo_bridge.common.modes import Backend
from sumo_bridge.common.records import RunRecord
from sumo_bridge.common.settings import load_settings
from sumo_bridge.ctm.demand.inputs import SumoInputs
from sumo_bridge.readers.sumo_files.config import read_config
from sumo_bridge.readers.sumo_files.network import Network
from sumo_bridge.results.folder import OUTPUTS, RUN, read_record, write_record
from sumo_bridge.simulation.scenario.bundle import Bundle
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.plan import InputKey, Job

NETWORKS_KEPT = 4  # The size of each worker's network cache. A study runs one design after another.
Bundles = Mapping[InputKey, Bundle]
CONNECT_TIMEOUT = 10  # s
WORKER_TIMEOUT = 300  # s


@dataclass(frozen=True)
class Task:
    job: Job
    scenario: str
    backend: Backend
    inputs: SumoInputs | None  # The CTM's inputs. None for a run in SUMO.
    keeps_tables: bool = True  # Otherwise only its record is kept, with the performance measures and notes.


@dataclass(frozen=True)
class RunOutcome:
    """The result of a task. It carries the run's files, compressed, so workers need no shared disk."""

    name: str
    error: str | None
    files: dict[str, bytes] = field(default_factory=dict)

    @property
    def record(self) -> RunRecord:
        return json.loads(zlib.decompress(self.files[RUN]))


Outcomes = Generator[RunOutcome, None, None]
Pool = Callable[[list[Task], Bundles], Outcomes]  # It keeps its processes from one call to the next.


class Worker:
    """One child process. It starts on first use, and restarts after a crash."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._cleanup = ExitStack()

    def run(self, task: Task, bundle: Bundle) -> RunOutcome:
        if self._process is None or self._process.poll() is not None:
            self.close()
            folder = self._cleanup.enter_context(temporary_folder())
            paths = os.pathsep.join([*filter(None, sys.path), os.getcwd()])
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()", folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Only the parent process handles Ctrl-C.
            )
        process = self._process
        assert process.stdin is not None and process.stdout is not None
        try:
            pickle.dump((task, bundle), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            process.kill()
            return RunOutcome(task.job.name, f"Its process died (exit status {process.wait()}).")

    def close(self) -> None:
        process = self._process
        if process is not None:
            process.kill()
            with suppress(OSError), process:  # Leaving it closes the pipes, and waits for the process to end.
                pass
        self._cleanup.close()


_of_this_thread = threading.local()


def run_on_dask_worker(task: Task, bundle: Bundle) -> RunOutcome:
    """Each of Dask's threads keeps one child process, which ends with the Dask worker."""
    if not hasattr(_of_this_thread, "worker"):
        _of_this_thread.worker = Worker()
    return _of_this_thread.worker.run(task, bundle)


class Scenarios:
    """What a worker keeps of the scenarios that it has read. Reading one takes longer than a short CTM run."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._networks: dict[str, Network] = {}  # By the digest of the input files.
        self._last: tuple[object, Scenario] | None = None

    def unpacked(self, task: Task, bundle: Bundle, folder: Path) -> Scenario:
        folder.mkdir()
        config = read_config(bundle.unpack(folder)).scaled(task.job.scale)
        scenario = Scenario(task.scenario, config, load_settings(task.job.settings))
        if bundle.digest in self._networks:
            scenario.take_network(self._networks[bundle.digest])
        elif len(self._networks) == NETWORKS_KEPT:
            self._networks.popitem()
        self._networks[bundle.digest] = scenario.network
        return scenario

    def for_ctm(self, task: Task, bundle: Bundle) -> Scenario:
        """The CTM writes nothing among the input files, so runs can share them."""
        files = task.scenario, bundle.digest, task.job.scale
        last = self._last
        self._last = None
        if last and last[0] == files:
            scenario = last[1].with_settings(load_settings(task.job.settings))
        else:
            shutil.rmtree(self._folder, ignore_errors=True)
            scenario = self.unpacked(task, bundle, self._folder)
        self._last = files, scenario
        return scenario


def serve() -> None:
    """The main loop of a child process: read tasks from stdin, and write their outcomes to stdout."""
    answers = os.fdopen(os.dup(1), "wb")
    parent = os.getppid()
    folder = Path(sys.argv[1])
    scenarios = Scenarios(folder / "shared")
    os.dup2(2, 1)  # Send what SUMO or a user's model prints to stderr, so that it cannot corrupt the outcomes.
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            task, bundle = pickle.load(sys.stdin.buffer)
            pickle.dump(_execute(task, bundle, folder, parent, scenarios), answers)
            answers.flush()


def _execute(task: Task, bundle: Bundle, folder: Path, parent: int, scenarios: Scenarios) -> RunOutcome:
    def stop_if_orphaned(*_: float) -> None:
        if os.getppid() != parent:
            raise KeyboardInterrupt

    inputs = folder / "inputs"
    out = folder / "run"
    error = None
    try:
        model = pickle.loads(task.job.model)
        if task.inputs is not None:
            from sumo_bridge.ctm.run import run_macro

            run_macro(scenarios.for_ctm(task, bundle), task.inputs, model, out, with_tables=task.keeps_tables)
        else:
            from sumo_bridge.bridge.run import RunOptions, run_sumo
            from sumo_bridge.ctm.warm_up import with_warm_up

            options = RunOptions(task.backend, progress=stop_if_orphaned)
            scenario = with_warm_up(scenarios.unpacked(task, bundle, inputs), model, task.job.seed)
            run_sumo(scenario, model, task.job.seed, out, options)
    except BridgeError as failure:
        error = str(failure)
    except Exception:
        error = traceback.format_exc()
    if not task.keeps_tables and not error and task.inputs is None:  # SUMO's run needed its files until now.
        write_record(out / RUN, read_record(out / RUN) | {"has_tables": False})
    written = {path.name: path for path in out.glob("*" if task.keeps_tables or error else RUN)}
    written |= {f"{OUTPUTS}/{path.name}": path for path in inputs.glob("*") if path.name not in bundle.files}
    files = {name: zlib.compress(path.read_bytes(), 1) for name, path in written.items() if path.is_file()}
    for used in (inputs, out):
        shutil.rmtree(used, ignore_errors=True)
    return RunOutcome(task.job.name, error, files)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def local_pool(jobs: int) -> Iterator[Pool]:
    workers = [Worker() for _ in range(jobs)]
    idle: LifoQueue[Worker] = LifoQueue()  # The last one used comes first, so few tasks start few processes.
    for worker in workers:
        idle.put(worker)

    def run_one(task: Task, bundle: Bundle) -> RunOutcome:
        worker = idle.get()
        try:
            return worker.run(task, bundle)
        finally:
            idle.put(worker)

    def run(tasks: list[Task], bundles: Bundles) -> Outcomes:
        for future in as_completed({threads.submit(run_one, task, bundles[task.job.files]) for task in tasks}):
            yield future.result()

    threads = ThreadPoolExecutor(jobs)
    try:
        yield run
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close()


@contextmanager
def cluster_pool(address: str) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError:
        raise InputError("`scheduler` needs Dask. Install it with: pip install 'dask[distributed]'") from None
    # Dask logs a lost scheduler with a traceback. `_run_while_connected` reports it.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    logging.getLogger("distributed.client").addFilter(_is_not_cancellation)
    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at '{address}' ({error}). Start one with `dask scheduler`."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_TIMEOUT)
        except TimeoutError:
            raise BridgeError(f"The scheduler at {address} has no workers. Start some with `dask worker`.") from None
        yield partial(_run_while_connected, client, address)


def _is_not_cancellation(record: logging.LogRecord) -> bool:
    """A client that is closed while it tries to reconnect logs the cancelled attempt as an error."""
    from asyncio import CancelledError  # A worker starts faster without asyncio.

    return not isinstance(record.msg, CancelledError)


def _run_while_connected(client: Any, address: str, tasks: list[Task], bundles: Bundles) -> Outcomes:
    """Once the scheduler is lost, Dask fails in several ways. No run is to blame for that."""
    try:
        for outcome in _run_on_cluster(client, tasks, bundles):
            if outcome.error:
                _check_connected(client, address)
            yield outcome
    except Exception:
        _check_connected(client, address)
        raise


def _check_connected(client: Any, address: str) -> None:
    if client.status != "running":
        raise BridgeError(
            f"The connection to the Dask scheduler at {address} was lost. The finished runs are kept. Start the "
            "scheduler, and repeat the command."
        ) from None


def _run_on_cluster(client: Any, tasks: list[Task], bundles: Bundles) -> Outcomes:
    import distributed

    # Bundles are submitted as tasks, not scattered, so Dask can recreate them if the workers that hold them die.
    sent = {key: client.submit(Bundle, bundle.files, pure=False) for key, bundle in bundles.items()}
    names = {client.submit(run_on_dask_worker, task, sent[task.job.files], pure=False): task.job.name for task in tasks}
    for future in distributed.as_completed(list(names), loop=client.loop):
        name = names.pop(future)
        try:
            outcome = future.result()
        except Exception as error:
            outcome = RunOutcome(name, f"Its Dask worker failed: {type(error).__name__}: {error}")
        future.release()
        yield outcome
