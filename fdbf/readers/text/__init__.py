"""From a file to a table: formats, cells, headers, what names mean, and how parts become complex."""
