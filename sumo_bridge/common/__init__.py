"""What every folder uses: settings, notes, errors and files."""
