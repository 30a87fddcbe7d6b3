"""What a series usually does, as a row of floats. Saved fits hold these rows, so they are a stored format.

A series with no values has NaN throughout, and none of its later values is flagged.
"""

CENTRE, LOW, HIGH = 0, 1, 2
"""The median, and the extremes of the values that no valley parts from it."""
INTERVAL = 3
"""The usual time from one value to the next."""
RESOLUTION, REPEATS = 4, 5
"""The least change from one value to the next, and the share of values that repeat the one before."""
STEP, JUMP = 6, 7
"""The size of a usual change, and that of the largest lasting changes that the series makes regularly."""
NOISE = 8
"""The least scale of a value's distance from its neighbours."""
BOUND, BOUND_WIDTH = 9, 10
"""A natural bound that the series comes back to, such as no rain, or NaN; and how near counts as at it."""
RUN, BOUND_RUN = 11, 12
"""The number of repeats of a value that counts as stuck, and the same at the bound. Either may be inf."""
WANDER = 13
"""How alike the fit's residuals are from step to step, as a multiple of what is allowed."""
HAS_FIT = 14
"""1 if the fit describes the series, so that it may judge it, and otherwise 0."""
VALLEY = 15
"""The distance from the running median beyond which the series has spikes in bulk, or inf."""
WIDTH = 16

USUAL_CUTOFF = 3.2905
"""The cutoff of the default false-alarm rate. A check's limits are stated at it, and move with the rate."""
FAINTEST = 0.6
"""Jumps and runs are scored from this share of their limit on, which is the limit at a rate of 0.01."""
BREAK = 4.5
"""Values that are more than this many usual intervals apart are not compared."""
STAY, VISITS = 6, 10
"""A series that stays far out for this many values, this many times, has a second state there."""
REACH = 1000
"""No check looks at more than this many values before or after the one that it judges."""
