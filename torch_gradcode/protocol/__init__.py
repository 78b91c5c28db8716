"""The rules of a step, without I/O, threads or a clock: events and a time in, decisions out.

1. Every rank reports a `Result` for its task in round 0 of the open step.
2. Rank 0's `Coordinator` waits for the quorum, then for the grace. On demand, it then sends `Cover`
   tasks for whatever is missing, as a further round, and takes the first complete set.
3. It publishes one `Decision` a step. Every `Participant` applies all decisions, in order.
4. A decoded gradient stays in the backlog until every attached rank has `Applied` it. When the
   backlog is full, the laggard is detached (to rejoin from a snapshot) or waited for.
5. Gradients take one of two routes: to rank 0 (`route`), or through an all-reduce (`collective`).
6. Whatever blocks a step for `timeout` is evicted. Below the quorum, the job stops.
"""
