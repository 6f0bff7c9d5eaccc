import sys
from types import ModuleType

from sumo_bridge.studies.compare.user_code import fingerprint

SCRIPT = """
POWER = 1
def helper(supply): return supply ** POWER
class Model:
    bias = 2
    def __init__(self): self.scale = 3
    def splits(self, node, floor=4): return helper(node.supply) * self.scale + self.bias + floor
SEEDS = "0:5"
"""


def of(script):
    names = {"__name__": "users_script"}
    exec(script, names)
    return fingerprint(names["Model"]().splits)


def test_what_a_model_can_reach_counts_and_nothing_else(monkeypatch):
    monkeypatch.setitem(sys.modules, "users_script", ModuleType("__main__"))
    assert of(SCRIPT) == of(f"# A comment\n{SCRIPT}".replace("0:5", "0:10"))
    for old in ("POWER = 1", "bias = 2", "scale = 3", "floor=4"):
        assert of(SCRIPT) != of(SCRIPT.replace(old, f"{old}0"))
    assert of(SCRIPT) != of(SCRIPT.replace("**", "*"))
