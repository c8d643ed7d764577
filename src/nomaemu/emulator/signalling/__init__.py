"""What the emulator tells the nodes besides the air: who belongs to whom, and feedback."""
