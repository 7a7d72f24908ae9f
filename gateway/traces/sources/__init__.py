"""From the bytes of a table, of JSON or of Parquet to a row for each request."""
