"""The rules of a job, without I/O, threads or a clock: events and a time in, messages out.

Start with `ranks` for the states. `coordinator` decides the steps, and `participant` is each rank's side.
docs/architecture.md follows a step through them.
"""
