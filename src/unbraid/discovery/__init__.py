"""The search for a short formula behind a table, by forward selection of products of powers."""
