"""The quota filter: buckets whose limits an RLQS server assigns."""
