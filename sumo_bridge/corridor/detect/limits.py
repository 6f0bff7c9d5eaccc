"""The lengths and counts by which detection tells one thing from another, each with its reason."""

MIN_OPENING = 30.0  # m. Nobody changes lanes in less.
SHORT_GATE = 200.0  # m. At freeway speeds, many crossings fail in less.
MIN_CONNECTOR_ZONE = 100.0  # m. A connector may be a few metres long, and its interface needs a cell.
MAX_CONNECTOR_EDGES = 3  # A longer way between two carriageways is a detour over other roads.
MAX_OFFSET = 150.0  # m. A carriageway further than this from the mainline is another road.
MIN_CARRIAGEWAY = 200.0  # m. Shorter ones are bus bays and slip roads.
MIN_TIES = 2  # A carriageway of the same road has a way on and a way off.
MIN_CELL = 100.0  # m. Counts in less are noise, so ramps and lane drops this near a boundary share it.
SLIVER = 1.0  # m. An edge that overlaps a cell by less does not narrow it.
MAX_AUXILIARY = 750.0  # m. Through traffic makes use of a ramp's lane that is longer.
MIN_LIMIT = 0.1  # m/s. A sign may say 0, and diagrams divide by the limit.
MAX_CORRIDOR = 1_000_000.0  # m. Anything longer is a mistake in the network's units.
