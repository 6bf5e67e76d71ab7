"""Reading and rewriting traced programs."""
