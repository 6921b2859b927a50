"""The directions of LQNSSO and the jumps of ProjectiveGD, one variant to a file."""
