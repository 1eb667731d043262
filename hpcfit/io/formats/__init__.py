"""One reader a format. Each says what its file holds, and nothing here unpickles."""
