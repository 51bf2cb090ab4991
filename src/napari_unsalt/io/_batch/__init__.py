"""Cleaning many files: the plan, drafts, the run and its report."""
