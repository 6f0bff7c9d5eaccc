"""Tables as agencies deliver them: CSV files and workbooks, their numbers and their times."""
