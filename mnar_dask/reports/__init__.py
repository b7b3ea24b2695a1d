"""A fit and its panel as one page for a colleague."""
