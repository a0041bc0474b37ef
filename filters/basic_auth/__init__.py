"""`basic_auth`: users and passwords."""
