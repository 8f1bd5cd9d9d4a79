"""Merging the views of many routers or files."""
