"""One coefficient under the other reasonable models."""
