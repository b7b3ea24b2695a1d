"""Clusters, job files and scheduled reruns."""
