"""Render result records as tables, charts and files."""
