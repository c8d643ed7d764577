"""The base station: SIC receiver, rate meter and aggregate feedback."""
