"""Position files: from rows to columns, and from columns to places."""
