"""The microscopic simulation: runs SUMO, senses its traffic and steers its drivers."""
