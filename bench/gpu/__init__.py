"""Compiling for a GPU that is not there, and counting what the program would do on it.

`gpus` describes the GPUs to XLA, `counting` reads the optimized program, `programs` builds ours
and evosax's, and `python -m bench.gpu` prints the table.
"""
