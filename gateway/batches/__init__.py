"""OpenAI's Batch and Files APIs. The lines of a batch run as background work."""
