"""Reading designs, traces and samples' costs into plain arrays. The readers share `table` and `arrays`."""
