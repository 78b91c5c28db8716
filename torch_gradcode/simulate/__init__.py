"""The real protocol on a virtual clock, and the planner that is built on it. Nothing here needs torch."""
