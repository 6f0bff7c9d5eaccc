"""Findings: the sentences and tables that summarise a result, both in the terminal and in the report."""
