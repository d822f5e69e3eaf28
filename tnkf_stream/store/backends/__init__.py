"""SQLite and PostgreSQL behind one `database.Database`, in the current format."""
