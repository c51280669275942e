"""Readers that turn text, workbooks, Parquet files and data frames into a `Table`."""
