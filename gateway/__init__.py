"""The service. Its Python modules are private; docs/compatibility.md lists what is public."""
