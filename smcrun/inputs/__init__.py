"""What users write: tables, expressions, distributions and parameter spaces."""
