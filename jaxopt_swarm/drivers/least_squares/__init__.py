"""Global least squares: one fit driven from Python, or many in a compiled batch.

api         the arguments
parameters  the search coordinates, and the names and order that the user gave
losses      SciPy's robust losses
restarts    where each descent starts, and when the search has had enough; shared by both kinds
single      one fit, by SciPy's trust-region solver
rows        the data of many fits, and their residuals as a traced function
marquardt   one step of one fit, in JAX
many        many fits, on threads and devices
outcome     the errors, the checks and the result
"""
