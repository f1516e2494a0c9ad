"""The OPC UA sink."""
