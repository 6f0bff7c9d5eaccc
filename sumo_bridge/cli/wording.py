"""Messages and notes are worded for Python. This gives them as a user of the command line needs them."""

import re

# The keywords that messages name in backticks, and what stands for each on the command line.
FLAGS = {
    "access": "--access",
    "backend": "--backend",
    "between": "--between",
    "calibration": "--calibration",
    "convert": "--convert",
    "convert=True": "--convert",
    "demand_scale": "--demand-scale",
    "designs": "--design",
    "detectors": "DETECTORS",
    "eligible_classes": "--eligible-class",
    "eligible_share": "--eligible-share",
    "eligible_types": "--eligible-type",
    "fit_seeds": "--fit-seeds",
    "force": "--force",
    "force=True": "--force",
    "free_speed_km_h": "--free-speed-km-h",
    "from_edge": "--from",
    "gates": "--gate",
    "hours": "--hours",
    "hov_lanes": "--hov-lanes",
    "interfaces": "--interface",
    "jobs": "--jobs",
    "lanes_from": "--lanes-from",
    "managed_lanes": "--managed-lane",
    "models": "--model",
    "out": "--out",
    "reverse": "--reverse",
    "road": "--road",
    "scheduler": "--scheduler",
    "seed": "--seed",
    "seeds": "--seeds",
    "settings": "--settings",
    "simulator": "--simulator",
    "stations": "--stations",
    "sumo_args": "what follows a lone --",
    "sweep": "--sweep",
    "to_edge": "--to",
    "units": "--units",
    "window": "--window",
}
COMMANDS = {"simulate_macro": "macro", "write_report": "report"}  # The others have the name of their call.


def for_command_line(text: str) -> str:
    text = re.sub(r"`sumo_bridge\.(\w+)`", lambda call: f"`sumo-bridge {COMMANDS.get(call[1], call[1])}`", text)
    return re.sub(r"`([\w=]+)`", lambda keyword: FLAGS.get(keyword[1], keyword[0]), text)
