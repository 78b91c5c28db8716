"""The rules of the all-reduce: rank 0's `Leader`, and each rank's `Member`."""
