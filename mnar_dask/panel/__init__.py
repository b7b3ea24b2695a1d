"""The cube's schema, its networks and its store."""
