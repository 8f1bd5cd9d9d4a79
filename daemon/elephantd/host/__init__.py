"""What the router knows: links, local networks, NAT and the names of devices."""
