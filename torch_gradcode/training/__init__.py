"""The hook, its state, and the two loops.

`hooked` makes and joins the parts. One gradient's way: `model.backward` sees a bucket finish, `model.tally`
describes it, and the `job` hands it to the exchange. A loop says when the task is over, and the job then sets
`.grad`.
"""
