"""The three ways in which a device announces its transmissions to the emulator."""
