"""The hook, its state, and the two loops.

One gradient's way: `backward` sees a bucket finish, the `tally` describes it, and the `job` hands it to the
exchange. `plain_loop` or `step_loop` says when the task is over, and the job then sets `.grad`.
"""
