"""Saved states, logs of finished calls, and the settings by which stored work is recognised."""
