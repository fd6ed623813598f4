"""Readers for text files, spreadsheets and the files of statistical packages."""
