"""The Modbus TCP sink."""
