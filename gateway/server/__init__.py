"""The HTTP side. A request comes in by `routes`, and one `exchange` takes it through `intake`,
`admission` and `forwarding`, then into `telemetry`. `service` builds those parts and joins them.
"""
