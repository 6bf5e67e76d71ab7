"""Reading and rewriting traced programs.

reading          what a program contains
costs            how much work and memory it takes
calls            how often it makes certain named calls
differentiation  control over its derivatives
rewriting        replacing its equations, on which the rest are built
lapack           a guard against a deadlock in jaxlib
long_sums        long sums as sums of short ones
convolutions     convolutions in the layout that XLA runs fast
rounding         the same program with other rounding errors
"""
