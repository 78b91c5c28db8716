"""What a job does under the supervisor, so that a new process can resume."""
