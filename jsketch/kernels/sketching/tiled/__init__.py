"""The sketch made of small dense products: its layout, and its action on dense and sparse data."""
