"""An engine and a client that cost so little that the proxy between them can be measured."""
