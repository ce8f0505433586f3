"""One blueprint for each protocol, and what they share. A route parses, calls the engine and renders."""
