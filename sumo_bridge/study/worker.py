"""Executes runs on this machine's cores or on a Dask cluster, and yields each outcome as soon as it is ready.

Every run happens in a child process. libsumo allows only one simulation in a process, and a crash then loses only one
run.
"""

import os
import pickle
import subprocess
import sys
import threading
import traceback
import zlib
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from queue import LifoQueue
from typing import Any

from sumo_bridge.corridor.model import Layout
from sumo_bridge.errors import BridgeError, InputError
from sumo_bridge.files import temporary_folder
from sumo_bridge.macro.demand.inputs import SumoInputs
from sumo_bridge.modes import Backend
from sumo_bridge.results.folder import RUN, read_record, write_record
from sumo_bridge.scenario.bundle import Bundle
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import load_settings
from sumo_bridge.study.plan import InputKey, Job
from sumo_bridge.sumo_files.config import read_config
from sumo_bridge.sumo_files.network import Network

OUTPUTS = "outputs"  # The subfolder of a run for the SUMO outputs that the scenario itself requests.
NETWORKS_KEPT = 4  # The size of each worker's network cache. A study runs one design after another.
Bundles = Mapping[InputKey, Bundle]
CONNECT_TIMEOUT, WORKER_TIMEOUT = 10, 300  # s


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


Outcomes = Generator[RunOutcome, None, None]
Pool = Callable[[list[Task], Bundles], Outcomes]  # It keeps its processes from one call to the next.


class Worker:
    """One child process. It starts on first use, and restarts after a crash."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, task: Task, bundle: Bundle) -> RunOutcome:
        if self._process is None or self._process.poll() is not None:
            self.close()
            paths = os.pathsep.join([*filter(None, sys.path), os.getcwd()])
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Only the parent process handles Ctrl-C.
            )
        process = self._process
        assert process.stdin is not None and process.stdout is not None
        with temporary_folder() as folder:
            try:
                pickle.dump((task, bundle, folder), process.stdin)
                process.stdin.flush()
                return pickle.load(process.stdout)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                process.kill()
                return RunOutcome(task.job.name, f"Its process died (exit status {process.wait()}).")

    def close(self) -> None:
        if (process := self._process) is not None:
            process.kill()
            with suppress(OSError), process:
                pass


_of_this_thread = threading.local()


def run_on_dask_worker(task: Task, bundle: Bundle) -> RunOutcome:
    """Each of Dask's threads keeps one child process, which ends with the Dask worker."""
    if not hasattr(_of_this_thread, "worker"):
        _of_this_thread.worker = Worker()
    return _of_this_thread.worker.run(task, bundle)


class Networks:
    """A worker's cache of parsed networks, keyed by the digest of the input files."""

    def __init__(self) -> None:
        self._read: dict[str, Network] = {}
        self._last_layout: tuple[object, Layout] | None = None

    def share_with(self, scenario: Scenario, digest: str) -> None:
        if digest in self._read:
            scenario.take_network(self._read[digest])
            return
        if len(self._read) == NETWORKS_KEPT:
            self._read.popitem()
        self._read[digest] = scenario.network

    def share_layout(self, scenario: Scenario, digest: str) -> None:
        """Most designs of a search have the same road, and detecting it takes longer than a short CTM run."""
        road = digest, scenario.settings.corridor
        if self._last_layout and self._last_layout[0] == road:
            scenario.take_layout(self._last_layout[1])
        self._last_layout = road, scenario.layout


def serve() -> None:
    """The main loop of a child process: read tasks from stdin, and write their outcomes to stdout."""
    answers, parent, networks = os.fdopen(os.dup(1), "wb"), os.getppid(), Networks()
    os.dup2(2, 1)  # Send what SUMO or a user's model prints to stderr, so that it cannot corrupt the outcomes.
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            task, bundle, folder = pickle.load(sys.stdin.buffer)
            pickle.dump(_execute(task, bundle, folder, parent, networks), answers)
            answers.flush()


def _execute(task: Task, bundle: Bundle, folder: Path, parent: int, networks: Networks) -> RunOutcome:
    def stop_if_orphaned(*_: float) -> None:
        if os.getppid() != parent:
            raise KeyboardInterrupt

    inputs, out, error = folder / "inputs", folder / "run", None
    try:
        job = task.job
        inputs.mkdir()
        config = read_config(bundle.unpack(inputs)).scaled(job.scale)
        scenario, model = Scenario(task.scenario, config, load_settings(job.settings)), pickle.loads(job.model)
        networks.share_with(scenario, bundle.digest)
        if task.inputs is not None:
            from sumo_bridge.macro.run import run_macro

            networks.share_layout(scenario, bundle.digest)
            run_macro(scenario, task.inputs, model, out, with_tables=task.keeps_tables)
        else:
            from sumo_bridge.micro.run import RunOptions, run_sumo

            run_sumo(scenario, model, job.seed, out, RunOptions(task.backend, progress=stop_if_orphaned))
    except BridgeError as failure:
        error = str(failure)
    except Exception:
        error = traceback.format_exc()
    if not task.keeps_tables and not error and task.inputs is None:  # SUMO's run needed its files until now.
        write_record(out / RUN, read_record(out / RUN) | {"has_tables": False})
    written = {path.name: path for path in out.glob("*" if task.keeps_tables or error else RUN)}
    written |= {f"{OUTPUTS}/{path.name}": path for path in inputs.glob("*") if path.name not in bundle.files}
    return RunOutcome(
        task.job.name, error, {n: zlib.compress(p.read_bytes(), 1) for n, p in written.items() if p.is_file()}
    )


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def local_pool(jobs: int | None) -> Iterator[Pool]:
    workers = [Worker() for _ in range(jobs or cores())]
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

    threads = ThreadPoolExecutor(len(workers))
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
        yield partial(_run_on_cluster, client)


def _run_on_cluster(client: Any, tasks: list[Task], bundles: Bundles) -> Outcomes:
    import distributed

    # Bundles are submitted as tasks, not scattered, so Dask can recreate them if the workers that hold them die.
    sent = {key: client.submit(Bundle, bundle.files, pure=False) for key, bundle in bundles.items()}
    names = {client.submit(run_on_dask_worker, own, sent[own.job.files], pure=False): own.job.name for own in tasks}
    for future in distributed.as_completed(list(names), loop=client.loop):
        name = names.pop(future)
        try:
            outcome = future.result()
        except Exception as error:
            outcome = RunOutcome(name, f"Its Dask worker failed: {type(error).__name__}: {error}")
        future.release()
        yield outcome
