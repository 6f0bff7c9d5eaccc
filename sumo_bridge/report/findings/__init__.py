"""What a result says, in the sentences and tables that the terminal and the report share."""
