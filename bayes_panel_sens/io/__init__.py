"""Files in, and saved analyses in and out."""
