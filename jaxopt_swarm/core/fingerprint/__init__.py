"""Telling whether a user's function, or the data that it reads, has changed."""
