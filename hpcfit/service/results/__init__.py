"""What a finished fit hands back and writes."""
