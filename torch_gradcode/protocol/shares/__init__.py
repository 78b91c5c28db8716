"""Who computes which samples, by the ranks' speeds and the samples' costs."""
