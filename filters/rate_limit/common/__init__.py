"""What the three rate limit filters share: descriptors, token buckets and refusals."""
