"""Logs of packets, tables of links and tracks, which share one reader of records."""
