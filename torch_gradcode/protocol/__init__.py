"""The rules of a job, without I/O, threads or a clock: events and a time in, messages out.

Start with `ranks` for a rank's states, `coordinator` for rank 0's side and `participant` for every rank's.
docs/architecture.md follows a step through them.
"""
