"""What a finished run checks about itself."""
