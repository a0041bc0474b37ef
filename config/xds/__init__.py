"""The xDS client: transports that fetch resources, and the rules for when they go live."""
