from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest

from sumo_bridge.lane_choice.labels import label_of


class Plain:
    def splits(self, node):
        return 1


class Counting(Plain):
    def __init__(self, power, table=None):
        self._power, self.table, self.calls = power, table, 0


class Renaming(Plain):
    def __init__(self, power):
        self.exponent = power


@dataclass(slots=True)
class Slotted:
    weights: tuple


def weighted(node, power):
    return node.supply**power


def made_with(power):
    return lambda node: node.supply**power


@pytest.mark.parametrize(
    ("model", "label"),
    [
        (Plain(), "Plain"),
        (Plain, "Plain"),
        (Counting(np.float64(0.5), np.zeros(100)), "Counting:power=0.5"),
        (Counting(2, "am").splits, "Plain.splits:power=2,table=am"),
        (Renaming(3), "Renaming:exponent=3"),
        (Slotted((1, 2)), "Slotted:weights=[1 2]"),
        (partial(weighted, power=2), "weighted:power=2"),
        (lambda node, power=3: 1, "<lambda>:power=3"),
        (Renaming({"a": 1, "b": 2}), "Renaming:exponent={a=1 b=2}"),
        (Renaming(Renaming(2)), "Renaming:exponent=Renaming(exponent=2)"),
        (made_with(4), "made_with.<locals>.<lambda>:power=4"),
    ],
)
def test_a_label_has_the_values_that_tell_objects_apart(model, label):
    assert label_of(model) == f"{__name__}:{label}"
