"""The 57 real-world constrained problems of CEC 2020, RC01 to RC57.

Kumar, Wu, Ali, Mallipeddi, Suganthan and Das, Swarm and Evolutionary Computation 56 (2020). The
problems follow the organisers' MATLAB code, which produced the published results, wherever it
departs from their report. docs/real-world.md lists those places.
"""
