"""Studies: running a grid of trials, storing it and analysing it, and audits built on these."""
