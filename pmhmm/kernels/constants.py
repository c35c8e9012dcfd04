"""Numbers that several kernels share."""

import math

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
# Steps handled for one block of states before the next, so that wide tables stay in cache.
CHUNK = 128
# A state with fewer expected steps than this is empty. The M-step leaves it where it is, for it
# would otherwise collapse onto the nearest value and end the fit of the other states.
EMPTY_BELOW = 0.01
# Free probabilities stay above this. It keeps the chain irreducible and on the fast recursion.
FLOOR = 1e-20
# A state has collapsed when its width is below this multiple of the least that the data can show.
COLLAPSED_BELOW = 2.0
# How a parameter maps to the real line. A slope is a derivative on that scale, and for a cell
# of a simplex it is the derivative in the cell's logarithm: an expected count.
IDENTITY, LOG, LOGIT, TURN = range(4)
