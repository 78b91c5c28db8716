"""Which samples make up a step, and how a rank gets its own."""
