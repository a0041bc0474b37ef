"""Rules on the content and the rate of request messages."""
