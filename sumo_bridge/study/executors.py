"""Where runs happen: on this machine's cores, or on a Dask cluster. Both yield outcomes as they come."""

import os
from collections.abc import Generator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from queue import SimpleQueue

from sumo_bridge.errors import BridgeError, InputError
from sumo_bridge.scenario.bundle import Bundle
from sumo_bridge.study.plan import InputKey
from sumo_bridge.study.worker import RunOutcome, Task, Worker, run_alone

Bundles = Mapping[InputKey, Bundle]
Outcomes = Generator[RunOutcome, None, None]
CONNECT_TIMEOUT, WORKER_TIMEOUT = 10, 300  # s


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
        # As task results, not scattered data, the bundles are made again if the workers that hold them die.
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
