"""Small services that every package uses. None knows of panels."""
