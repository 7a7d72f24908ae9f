"""What is recorded of each request: its metrics and its log line."""
