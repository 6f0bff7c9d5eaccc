"""Many runs: their design, the workers that make them, and their statistics."""
