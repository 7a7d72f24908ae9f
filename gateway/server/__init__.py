"""The HTTP side: routes, the life of one request, and the byte relay."""
