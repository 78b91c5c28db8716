"""The step loop and the plain loop."""
