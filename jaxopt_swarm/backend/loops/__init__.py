"""Loops, in the forms that suit each kind of device.

control   over steps
rows      over the live rows of a population
pairwise  over pairs of members
"""
