"""Checkpoints on flash, within a write budget. docs/storage.md describes the format."""
