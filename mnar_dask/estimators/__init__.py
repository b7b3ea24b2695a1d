"""One short recipe per method: which passes, which solves."""
