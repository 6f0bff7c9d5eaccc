"""The command line. Each command parses its flags, calls one public function, and prints the result.

A command imports what it needs only when it runs.
"""

import os
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

from sumo_bridge.commands.cli import runs, scenarios, studies
from sumo_bridge.commands.cli.terminal import plain
from sumo_bridge.common.errors import BridgeError, FailedRunsWarning
from sumo_bridge.common.flags import for_command_line
from sumo_bridge.version import __version__

INTERRUPTED = 130
app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
COMMANDS: tuple[Callable[..., None], ...] = (
    studies.demo,
    scenarios.inspect,
    runs.run,
    runs.solve,
    scenarios.build,
    scenarios.retrofit,
    scenarios.survey,
    runs.macro,
    studies.calibrate,
    studies.validate,
    studies.compare,
    studies.optimize,
    studies.report,
    studies.export,
)
for command in COMMANDS:
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"sumo-bridge {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Compare and optimise HOV lanes, HOT lanes and ramp metering in SUMO. Start with: sumo-bridge demo"""


def main() -> None:
    # The arrays are too small for BLAS threads to help, and idle threads would take CPU time from SUMO.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    warnings.simplefilter("ignore", FailedRunsWarning)  # The command itself lists failed runs, and fails.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="sumo-bridge")
    except BridgeError as error:
        sys.exit(f"Error: {plain(for_command_line(str(error)))}")
    except OSError as error:
        sys.exit(f"Error: {plain(str(error.filename or ''))}: {error.strerror or error}. Check the path and the disk.")
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            print("Interrupted. What was written is kept, and marked incomplete.", file=sys.stderr)
        raise
