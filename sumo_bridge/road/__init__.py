"""The road that both simulators share: its corridors, and the policy of their managed lanes."""
