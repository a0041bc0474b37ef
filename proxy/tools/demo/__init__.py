"""`matchgate demo`: a whole stack on loopback."""
