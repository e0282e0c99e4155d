"""The loops that Numba compiles."""

#: Compiled code takes this many subjects at once, one in each lane of a vector.
LANES = 8
#: Eight matrices of more rows than this no longer fit a core's cache.
LONGEST_IN_LANES = 96
