"""Moving gradients and messages. Training talks to an `Endpoint`, which hides the route.

Every rank has a link to rank 0 (`connection`), where the `hub` drives the protocol. Gradients take one of:

- `star`: each rank's goes to rank 0, whose `decoder` combines them and sends the sum back.
- `collective`: each rank's `reducer` thread all-reduces its buckets within a `group`.
"""
