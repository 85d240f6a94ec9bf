"""Parameters that change with time, over a record or from a stream."""
