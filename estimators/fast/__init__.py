"""The compiled back end. Its kernels fit a whole batch of resamples in one call."""
