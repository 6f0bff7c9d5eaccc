"""Starting and closing SUMO, with its messages in a log."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sumo_bridge.common.errors import SumoError
from sumo_bridge.common.modes import Backend
from sumo_bridge.readers.sumo_files.binaries import binary, environment, failure
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

CLOSE_TIMEOUT = 60.0  # s
_LIBSUMO = threading.RLock()


@contextmanager
def exclusive(backend: Backend) -> Iterator[None]:
    """libsumo runs one simulation per process. So threads take turns, and it is an error if a script runs one."""
    if backend is not Backend.LIBSUMO:
        yield
        return
    with _LIBSUMO:
        if "libsumo" in sys.modules and sys.modules["libsumo"].isLoaded():
            raise SumoError(
                "libsumo already runs a simulation in this process. Close it, or choose traci as the `backend`."
            )
        yield


@contextmanager
def running_sumo(arguments: list[str], backend: Backend, gui: bool, log: Path) -> Iterator[SumoConnection]:
    """Start SUMO, and always close it when the block ends. Its failures are raised as SumoError with its message."""
    if backend is Backend.LIBSUMO:
        starting = _in_process(arguments, log)
    else:
        starting = _over_socket(arguments, gui, log)
    try:
        with starting as connection:
            yield connection
    except Exception as error:
        if type(error).__name__ not in ("TraCIException", "FatalTraCIError"):
            raise
        log_text = log.read_text(encoding="utf-8", errors="replace")
        log_lines = log_text.splitlines()
        if "Error:" not in log_text and "shared libraries" not in log_text:
            last_lines = log_lines[-3:] if gui else []
            log_text = f"Error: {error}\n" + "\n".join(last_lines)
        elif backend is Backend.LIBSUMO and str(error) not in (*log_lines, "Process Error"):
            log_text += str(error)
        raise failure("SUMO", log_text) from None


@contextmanager
def _in_process(arguments: list[str], log: Path) -> Iterator[SumoConnection]:
    try:
        import libsumo
    except ImportError as error:
        raise failure("libsumo", str(error)) from None
    sys.stderr.flush()
    terminal = os.dup(2)
    with log.open("ab") as stream:
        os.dup2(stream.fileno(), 2)
    try:
        libsumo.start(["sumo", *arguments])
        yield SumoConnection(libsumo)
    finally:
        try:
            libsumo.close()
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)


@contextmanager
def _over_socket(arguments: list[str], gui: bool, log: Path) -> Iterator[SumoConnection]:
    import traci
    from sumolib.miscutils import getFreeSocketPort

    port = getFreeSocketPort()
    program = "sumo-gui" if gui else "sumo"
    command = [binary(program), *arguments, f"--remote-port={port}"]
    with log.open("ab") as stream:
        # In a separate session, SUMO does not get the terminal's Ctrl-C, so we can close it cleanly.
        process = subprocess.Popen(command, stdout=stream, stderr=stream, env=environment(), start_new_session=True)
    api = None
    try:
        while api is None:
            try:
                api = traci.connection.Connection("127.0.0.1", port, process, None, False)
            except OSError:
                if process.poll() is not None:
                    raise traci.FatalTraCIError("SUMO ended before it could be reached.") from None
                time.sleep(0.02)
        api.getVersion()
        yield SumoConnection(api)
    finally:
        if api is not None:
            with suppress(Exception):  # SUMO may have ended already. The first error is the one to report.
                api.close(wait=False)
        try:
            patience = CLOSE_TIMEOUT if api is not None else 0
            process.wait(patience)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
