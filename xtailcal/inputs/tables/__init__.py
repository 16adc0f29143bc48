"""Tables: from text, Parquet or a DataFrame to a Dataset."""
