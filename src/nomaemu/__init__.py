"""A distributed emulator of multi-cell NOMA slotted-ALOHA IoT networks."""
