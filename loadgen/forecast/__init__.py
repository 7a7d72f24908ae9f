"""What the gateway would do for an operator: their engine, their loads, and a verdict."""
