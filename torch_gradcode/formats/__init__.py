"""Reading design files and traces into plain arrays. `design` and `trace` both build on `table`."""
