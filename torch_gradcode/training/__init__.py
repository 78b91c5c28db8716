"""The hook, its state, and the two loops.

One gradient's way: `backward` sees a bucket finish, the `tally` describes it, and the `replica` hands it to
the transport. `plain_loop` or `step_loop` says when the task is over, and the replica then sets `.grad`.
"""
