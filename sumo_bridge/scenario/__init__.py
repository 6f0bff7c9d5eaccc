"""What users start from: corridor files and counts, and the scenarios that are built, copied or changed."""
