"""The result object, its store, summary, plots and report."""
