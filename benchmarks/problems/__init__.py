"""Seeded problem generators. They depend on no solver."""
