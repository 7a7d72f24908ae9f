"""What the gateway did for the traffic in its request log."""
