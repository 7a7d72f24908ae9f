"""How large a request is: its prompt tokens, and an interval for its output."""
