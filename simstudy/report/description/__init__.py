"""The methods text, under the headings of Morris, White and Crowther (Statistics in Medicine 2019)."""
