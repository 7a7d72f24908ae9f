"""Lets several replicas share each engine's budget, through Redis."""
