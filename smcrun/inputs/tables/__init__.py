"""The one reader of every table: text files, Excel workbooks and Parquet."""
