"""Executes runs on this machine's cores or on a Dask cluster, and yields each outcome as soon as it is ready.

Every run happens in a child process. libsumo allows only one simulation in a process, and a crash then loses only one
run.
"""

import os
import pickle
import subprocess
import sys
import traceback
import zlib
from collections.abc import Generator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from queue import SimpleQueue

from sumo_bridge.errors import BridgeError, InputError
from sumo_bridge.files import temporary_folder
from sumo_bridge.macro.demand.inputs import SumoInputs
from sumo_bridge.modes import Backend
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


@dataclass(frozen=True)
class RunOutcome:
    """The result of a task. It carries the run's files, compressed, so workers need no shared disk."""

    name: str
    error: str | None
    files: dict[str, bytes] = field(default_factory=dict)


Outcomes = Generator[RunOutcome, None, None]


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


def run_alone(task: Task, bundle: Bundle) -> RunOutcome:
    """Execute one run in a new process. Dask workers call this function."""
    worker = Worker()
    try:
        return worker.run(task, bundle)
    finally:
        worker.close()


class Networks:
    """A worker's cache of parsed networks, keyed by the digest of the input files."""

    def __init__(self) -> None:
        self._read: dict[str, Network] = {}

    def share_with(self, scenario: Scenario, digest: str) -> None:
        if digest in self._read:
            scenario.take_network(self._read[digest])
            return
        if len(self._read) == NETWORKS_KEPT:
            self._read.popitem()
        self._read[digest] = scenario.network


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

            run_macro(scenario, task.inputs, model, out)
        else:
            from sumo_bridge.micro.run import RunOptions, run_sumo

            run_sumo(scenario, model, job.seed, out, RunOptions(task.backend, progress=stop_if_orphaned))
    except BridgeError as failure:
        error = str(failure)
    except Exception:
        error = traceback.format_exc()
    written = {path.name: path for path in out.glob("*")}
    written |= {f"{OUTPUTS}/{path.name}": path for path in inputs.glob("*") if path.name not in bundle.files}
    return RunOutcome(
        task.job.name, error, {n: zlib.compress(p.read_bytes(), 1) for n, p in written.items() if p.is_file()}
    )


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(tasks: list[Task], bundles: Bundles, jobs: int | None) -> Outcomes:
    workers = [Worker() for _ in range(min(jobs or cores(), len(tasks)))]
    idle: SimpleQueue[Worker] = SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(task: Task) -> RunOutcome:
        worker = idle.get()
        try:
            return worker.run(task, bundles[task.job.files])
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(len(workers))
    try:
        for future in as_completed({threads.submit(run, task) for task in tasks}):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close()


def run_on_cluster(tasks: list[Task], bundles: Bundles, address: str) -> Outcomes:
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
        # Bundles are submitted as tasks, not scattered, so Dask can recreate them if the workers that hold them die.
        sent = {key: client.submit(Bundle, bundle.files, pure=False) for key, bundle in bundles.items()}
        names = {client.submit(run_alone, task, sent[task.job.files], pure=False): task.job.name for task in tasks}
        for future in distributed.as_completed(list(names), loop=client.loop):
            name = names.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                outcome = RunOutcome(name, f"Its Dask worker failed: {type(error).__name__}: {error}")
            future.release()
            yield outcome
