"""Experiments: ``evaluate`` and the paper's figures, with their result files and plots."""
