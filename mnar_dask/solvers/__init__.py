"""Small algebra for the driver."""
