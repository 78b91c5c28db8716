"""Moving gradients, by an all-reduce or over the star. Training sees only an `Endpoint`."""
