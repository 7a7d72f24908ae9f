"""Load, simulation and reports. Its Python modules are private, like those of `gateway`."""
