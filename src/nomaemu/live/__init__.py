"""The web view and the MQTT bridge. They reach a run only through its `Door`."""
