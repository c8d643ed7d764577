"""The charts that a report can show."""
