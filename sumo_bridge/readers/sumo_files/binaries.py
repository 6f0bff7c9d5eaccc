"""Finding and running SUMO's programs."""

import os
import re
import subprocess
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from sumo_bridge.common.errors import SumoError
from sumo_bridge.common.files import read_xml, temporary_folder, write_xml

SYSTEM_LIBRARIES = (
    "SUMO's Linux wheels need system libraries. On Debian or Ubuntu: "
    "sudo apt-get install libx11-6 libxext6 libxrender1 libgl1 libatomic1 libexpat1"
)


def sumo_home() -> Path:
    """The folder of the eclipse-sumo wheel. Its version matches libsumo, which the user's SUMO_HOME might not."""
    spec = find_spec("sumo")
    if spec is None or spec.origin is None or not Path(spec.origin).with_name("bin").is_dir():
        raise SumoError("SUMO is not installed, or a sumo.py of yours hides it. Run: pip install eclipse-sumo")
    return Path(spec.origin).parent


def binary(name: str) -> str:
    file_name = f"{name}.exe" if os.name == "nt" else name
    return str(sumo_home() / "bin" / file_name)


def environment() -> dict[str, str]:
    """The environment in which SUMO's programs find their schemas and projections."""
    home = sumo_home()
    projections = str(home / "data" / "proj")
    return {"PROJ_LIB": projections, "PROJ_DATA": projections, **os.environ, "SUMO_HOME": str(home)}


def failure(program: str, output: str) -> SumoError:
    """An error with the program's own message, without the warnings that came before it."""
    if "shared libraries" in output or "shared object" in output:
        return SumoError(f"{output.strip()}\n{SYSTEM_LIBRARIES}")
    first = re.search(r"^Error:(?! Answered with error)", output, re.MULTILINE)
    lines = output[first.start() :].splitlines()[:12] if first else output.splitlines()[-6:]
    telling = [line for line in dict.fromkeys(lines) if line.strip() and not line.startswith("Quitting")]
    words = "\n".join(line.removeprefix("Error: ") for line in telling)
    return SumoError(f"{program} stopped: {words or 'it gave no reason'}")


@contextmanager
def plain_path(folder: Path) -> Iterator[Path]:
    """A path to the folder without characters special to SUMO, which reads ":" as host:port and "," as a list."""
    if os.name != "posix" or not re.search("[:,%$]", str(folder)):
        yield folder
        return
    with temporary_folder() as folder_for_link:
        link = folder_for_link / "link"
        link.symlink_to(folder)
        yield link


def run_tool(name: str, arguments: Sequence[object], folder: Path) -> str:
    """Run one of SUMO's programs in `folder`, and return its warnings.

    Relative names keep this machine's paths out of what it writes.
    """
    command = [binary(name), *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment(), capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise failure(name, done.stderr)
    return done.stderr


def convert(name: str, inputs: dict[str, ET.Element], *options: str) -> ET.Element:
    """Run netconvert or polyconvert on XML in memory, and return its output. `inputs` has each file by its option."""
    output = "converted.xml"
    arguments = [*options, "--xml-validation", "never", "-o", output]
    with temporary_folder() as folder:
        for option, root in inputs.items():
            file = f"{root.tag}.xml"
            write_xml(folder / file, root)
            arguments += [option, file]
        run_tool(name, arguments, folder)
        return read_xml(folder / output)
