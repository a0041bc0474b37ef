"""An RLQS server that divides limits among proxies by their demand."""
