"""What waits: the backlogs of one model, and the order in which they are served."""
