"""The ways to drive an algorithm: compiled (`run`, `ask_tell`, `gradients`), or from Python."""
