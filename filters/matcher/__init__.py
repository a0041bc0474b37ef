"""The Unified Matcher. `compiler` is the way in."""
