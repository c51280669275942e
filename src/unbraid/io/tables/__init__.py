"""Every kind of table, brought to one `Table`."""
