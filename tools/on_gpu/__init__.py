"""The first run on a card. See docs/on-gpu.md."""
