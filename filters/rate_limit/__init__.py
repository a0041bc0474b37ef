"""The three rate limiters, and what they share."""
