"""The rules of the all-reduce: the coordinator's `Leader`, and each rank's `Member`."""
