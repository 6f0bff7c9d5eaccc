"""The constants that steering was tuned with, on seeds from 101. scripts/measure_steering.py shows their effect."""

# Who is sent. Debts are in vehicles.
PATIENCE = 2.0  # Debt beyond the dead band at which a gap is opened in a quiet lane. Gaps mostly come by then.
BUSY_PATIENCE = 12.0  # The same for a busy lane, where one forced gap can start a jam.
BUSY = 0.7  # Of capacity.
NEARLY_ALL = 0.5  # As the share that should cross rises above it, dead band and patience shrink to nothing.
PATIENCE_PER_LANE = 0.5  # More for each further lane to cross, so that those beside the line go first.
MAX_SPLIT_ERROR = 6.0  # Beyond the last threshold. Crossings that a jam prevented are not all made up later.
REPAYMENT = 0.05  # Of netting's error, with each vehicle. Faster repayment sends vehicles to and fro.
FORGETTING = 0.005  # Of a debt to a busy lane, with each vehicle. The next interface sees the rest again.
ADVANCE = 4.0  # By how much drivers who wish to cross may run ahead of the debt ...
MIXED = 0.1  # ... if the model puts at least this share of the choosers over there.
ROOM_PER_CHANGE = 40.0  # m. A vehicle with less left is not picked. More leaves out the far lanes of wide roads.
BUSY_ROOM_PER_CHANGE = 75.0  # m, through busy lanes. Hurried changes there cost all traffic 3% of its trip time.

# How they are asked.
REQUEST = 4.0  # s that a request lasts. SUMO adapts speed so as to change within it: less is abrupt, more fails.
MAX_REQUEST = 15.0  # s. After a longer jump of a script's clock, a vehicle may be anywhere.
NEAR = 50.0  # m before an interface. Forcing gaps earlier would crowd the lane beside the line before it has an outlet.
CAREFUL_TICK = 1.0  # s between looks at drivers who are asked for one lane at a time.
SUBLANE_CHANGE = 2.0  # s to move half a lane sideways, at the lateral speed that SUMO gives by default.
CLEAR_OF_START = 100.0  # m. The sublane model inserts vehicles beside a change that has begun, and they collide.
SPEEDING_UP = 2.0  # m/s that a driver may gain during a change.
STANDSTILL = 30.0  # s. A driver who has stood this long under a request is let go.

# Widening a gap. CACC vehicles are helped at once, since SUMO alone seldom gets them one.
GAP_PATIENCE = 4.0  # s that SUMO has for other drivers. It seldom needs more, and helping costs the lane speed.
SAME_PACE = 5.0  # m/s. Vehicles whose speeds differ by more will soon be past each other.
EASING_TIME = 2.0  # s. With longer, the change comes too late for the interface.
MAX_EASING = 6.0  # m/s below the speed of the vehicle ahead.
CRAWL = 10.0  # m/s. In slower traffic, easing off would start a queue.
