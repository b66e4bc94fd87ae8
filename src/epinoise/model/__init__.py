"""Text and files to an immutable symbolic model."""
