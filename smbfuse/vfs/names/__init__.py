"""Names: their spellings, looking them up, listing them and changing them."""
