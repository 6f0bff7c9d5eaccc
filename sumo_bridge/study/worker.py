"""Runs happen in child processes. libsumo allows one simulation in each, and a crash then costs one run."""

import os
import pickle
import subprocess
import sys
import tempfile
import traceback
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from sumo_bridge.errors import BridgeError
from sumo_bridge.macro.demand.inputs import SumoInputs
from sumo_bridge.modes import Backend

if TYPE_CHECKING:
    from sumo_bridge.scenario.bundle import Bundle
    from sumo_bridge.scenario.scenario import Scenario
    from sumo_bridge.study.plan import Job
    from sumo_bridge.sumo_files.network import Network

OUTPUTS = "outputs"  # In a run folder: the files that the scenario itself asks SUMO for.
NETWORKS_KEPT = 4  # By each worker. A study takes its designs in turn.


@dataclass(frozen=True)
class Task:
    job: "Job"
    scenario: str
    backend: Backend
    inputs: "SumoInputs | None"  # For the cell model.


@dataclass(frozen=True)
class RunOutcome:
    """The run folder's files, compressed. Nothing is assumed about a shared disk."""

    name: str
    error: str | None
    files: dict[str, bytes] = field(default_factory=dict)


class Worker:
    """One child process, started when needed and again after a crash."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, task: Task, bundle: "Bundle") -> RunOutcome:
        if self._process is None or self._process.poll() is not None:
            self.close()
            paths = os.pathsep.join([*filter(None, sys.path), os.getcwd()])
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is the parent's to handle.
            )
        process = self._process
        assert process.stdin is not None and process.stdout is not None
        with tempfile.TemporaryDirectory(prefix="sumo-bridge-", ignore_cleanup_errors=True) as folder:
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


def run_alone(task: Task, bundle: "Bundle") -> RunOutcome:
    """One run in a process of its own: what a Dask worker calls."""
    worker = Worker()
    try:
        return worker.run(task, bundle)
    finally:
        worker.close()


class Networks:
    """Those that a worker has read, by the files that they came with."""

    def __init__(self) -> None:
        self._read: dict[str, Network] = {}

    def share_with(self, scenario: "Scenario", digest: str) -> None:
        if digest in self._read:
            scenario.take_network(self._read[digest])
            return
        if len(self._read) == NETWORKS_KEPT:
            self._read.popitem()
        self._read[digest] = scenario.network


def serve() -> None:
    """The child's loop."""
    answers, parent, networks = os.fdopen(os.dup(1), "wb"), os.getppid(), Networks()
    os.dup2(2, 1)  # What SUMO or a user's model prints must not mix with the answers.
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            task, bundle, folder = pickle.load(sys.stdin.buffer)
            pickle.dump(_execute(task, bundle, Path(folder), parent, networks), answers)
            answers.flush()


def _execute(task: Task, bundle: "Bundle", folder: Path, parent: int, networks: Networks) -> RunOutcome:
    def stop_if_orphaned(*_: float) -> None:
        if os.getppid() != parent:
            raise KeyboardInterrupt

    inputs, out, error = folder / "inputs", folder / "run", None
    try:
        from sumo_bridge.scenario.scenario import Scenario
        from sumo_bridge.settings import load_settings
        from sumo_bridge.sumo_files.config import read_config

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
