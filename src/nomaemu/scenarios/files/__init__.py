"""Users' position files: from bytes to rows, from rows to columns, from columns to places."""
