"""The engines: what differs between them, their connections, health and discovery."""
