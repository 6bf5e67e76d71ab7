"""What the drivers that loop in Python share: an evaluator, and a local solver on top of it.

A `Scorer` calls the user's functions. An `Evaluator` over it keeps the budget and the best point,
and `LocalSolver(evaluator).descend(x, allowance)` refines a point through that evaluator.
"""
