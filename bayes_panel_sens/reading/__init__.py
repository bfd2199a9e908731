"""From a file to a table. One module for each format; nothing here knows of panels."""
