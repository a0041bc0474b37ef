"""Resources in, snapshot out."""
