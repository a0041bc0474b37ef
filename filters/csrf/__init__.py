"""`csrf`: requests that another site made a browser send."""
