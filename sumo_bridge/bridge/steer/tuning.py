"""Steering constants, tuned on seeds from 101 upwards. scripts/measure_steering.py shows their effect."""

# Which vehicles are selected to cross. The accumulated split error is in vehicles.

# The split error beyond the dead band at which a gap is opened in a quiet lane. Most gaps appear before that.
PATIENCE = 2.0
BUSY_PATIENCE = 12.0  # The same for a busy lane, where one forced gap can start a jam.
BUSY = 0.7  # A lane group is busy when its demand exceeds this share of its capacity.
# Above this share, a lane group has no room for all who should enter it. Drivers who slowed down to force a gap would
# block their own lanes, which then discharge a third of their capacity. So at an access point they take only a gap
# that is there. Gross exchange is meant to follow the splits at any cost, so it forces them all the same.
FULL = 0.8
NEARLY_ALL = 0.5  # As the split rises from this value to 100%, the dead band and the patience shrink to zero.
PATIENCE_PER_LANE = 0.5  # Added for each further lane to cross, so that vehicles beside the line go first.
# The limit on the split error beyond the highest threshold. Crossings that a jam prevented are not all made up later.
MAX_SPLIT_ERROR = 6.0
REPAYMENT = 0.05  # The share of the netting error corrected per vehicle. More sends vehicles back and forth.
# The share of the split error towards a busy lane that is dropped per vehicle. The next interface measures the
# remaining imbalance again.
FORGETTING = 0.005
ADVANCE = 4.0  # Drivers who want to cross may exceed the model's count by this many vehicles ...
MIXED = 0.1  # ... if the model puts more than this share of the choosing vehicles in the other lane group.
# The dead band shrinks by this much per standard deviation of desired speed for a fast driver who would move towards
# the median, and grows for a slow one. Crossings by drivers of any speed cost about 3% more travel time.
SPEED_PREFERENCE = 2.0
MAX_PACE = 2.0  # Standard deviations. A larger difference in desired speed counts as this.
MIN_SPEED_DEVIATION = 1.0  # m/s. Smaller differences between drivers do not matter.
SLOW = 1.3  # Standard deviations below the mean. Such a driver is not held on the median side of the line.
# m per lane change. A vehicle with less room is not selected. A larger value excludes the far lanes of wide roads.
ROOM_PER_CHANGE = 40.0
# m, the same in busy lanes. Hurried changes there add 3% to the travel time of all traffic.
BUSY_ROOM_PER_CHANGE = 75.0

# How lane changes are requested.

# s that a request lasts. SUMO adapts speed to change lanes within this time. Shorter requests cause abrupt changes, and
# longer ones fail.
REQUEST = 4.0
MAX_REQUEST = 15.0  # s. If a script advances the clock by more than this, a vehicle may be anywhere.
# m before an interface. Forcing gaps earlier would crowd the lane beside the line before vehicles can cross.
NEAR = 50.0
CAREFUL_TICK = 1.0  # s between samples once drivers are asked to change one lane at a time.
SUBLANE_CHANGE = 2.0  # s to move half a lane sideways, at the lateral speed that SUMO gives by default.
# m to drive before the first request. The sublane model inserts vehicles beside a lane change that has begun, and they
# collide.
CLEAR_OF_START = 100.0
SPEEDING_UP = 2.0  # m/s that a driver may gain during a change.
STANDSTILL = 30.0  # s. A driver who has stood still this long under a request is released.
ROOM_LEAD = 150.0  # m. GP drivers make room this far ahead of where the managed lane's drivers merge.

# Widening a gap. CACC vehicles get help at once, because SUMO alone seldom opens a gap for them.

# s that SUMO gets to open a gap for other drivers. It seldom needs more, and helping slows the lane.
GAP_PATIENCE = 4.0
SAME_PACE = 5.0  # m/s. Vehicles whose speeds differ by more will soon be past each other.
EASING_TIME = 2.0  # s to slow down. With a longer time, the lane change comes too late for the interface.
MAX_EASING = 6.0  # m/s below the speed of the vehicle ahead.
CRAWL = 10.0  # m/s. In slower traffic, slowing a vehicle would start a queue.

# Leaving the managed lane beside a queue, for a driver who has no right to stay.

QUEUE_NEARBY = 30.0  # m. A slow vehicle further ahead leaves room to change lanes behind it.
OVERLAP = 2.5  # m. A driver who is further into the gap that is needed passes, and the next one stays back.
