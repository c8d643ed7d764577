"""What the devices do and what happens to them: algorithms, traffic and events."""
