"""One HTML page that compares results. `charts` and `page` need matplotlib."""
