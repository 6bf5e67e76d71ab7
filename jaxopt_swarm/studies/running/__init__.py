"""Running a study: in this process, in a group of processes, or on an executor."""
