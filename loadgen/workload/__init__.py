"""The requests that a command sends or simulates: their lengths and their arrival times."""
