"""A choice model of your own. From this folder: sumo-bridge run paper --model own_model:Roomy:power=2"""


class Roomy:
    """Drivers prefer the output with more supply."""

    def __init__(self, power: float = 1.0) -> None:
        self.power = power

    def splits(self, node):
        return node.supply[None, :, None] ** self.power  # Weights that broadcast to [input, output, class].
