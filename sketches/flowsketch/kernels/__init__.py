"""The loops that run once per update. Each works on tables that its sketch owns."""
