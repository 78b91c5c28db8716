"""Reading designs, traces and samples' costs into plain arrays. All three readers build on `table`."""
