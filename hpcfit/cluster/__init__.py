"""What a queued job imports by name. These modules must never move."""
