"""The ZeroMQ sources and sink, and the protocol that they speak."""
