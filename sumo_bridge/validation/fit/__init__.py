"""What `calibrate` fits, a module for each part."""
