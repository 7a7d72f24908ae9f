"""What needs the whole workload in advance: lower bounds, and orders from a linear program."""
