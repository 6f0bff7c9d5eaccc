"""Run, study and validation folders: one writer, one reader, and their format versions."""
