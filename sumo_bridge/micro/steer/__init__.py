"""From splits to drivers: who is asked to cross, and the commands that ask."""
