"""Readers of files that declare their columns' types: Parquet, SPSS and Stata."""
