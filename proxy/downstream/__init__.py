"""The client side: listening sockets, connections and calls."""
