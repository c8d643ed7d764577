"""The physics that only the emulator knows: positions, path loss, fading and who is on air."""
