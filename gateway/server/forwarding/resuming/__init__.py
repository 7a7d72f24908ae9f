"""Lets a stream of plain text go on at another engine, from the text that the client has."""
