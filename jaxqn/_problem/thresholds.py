"""The thresholds by which a minimisation, a fit and their errors are judged."""

# Steps without progress that make a stall.
PATIENCE = 10
# A decrease of at most this many roundings of f is no progress.
JITTER = 4
# The most relative error that f or its gradient is believed to have. More is a fault in f.
ROUGHEST = 1e-4
# Below this, f may count as zero.
VANISHED = 1e-32
# The multiples of an entry at which to look for the end of a plateau: inwards, then outwards.
FACTORS = (1e-1, 1e-2, 1e-3, 1e-4, 1e1, 1e2, 1e3, 1e4)
# A matrix of derivatives is known to this many roundings of its size.
BLUR = 8
# An unknown with a larger share than this in a direction that f cannot see has an infinite error.
FAINT = 1e-3
