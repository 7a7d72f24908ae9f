"""Takes a request in: who sent it, its body, and whether there is space to hold it."""
