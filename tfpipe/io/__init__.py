"""Files in folders, zips and object stores; and the text and tables in them."""
