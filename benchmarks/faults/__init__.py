"""Ten minutes of mixed traffic through two replicas, while one thing after another fails."""
