"""Reading text files as people save them, writing files whole, and the limit on open files."""
