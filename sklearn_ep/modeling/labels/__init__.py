"""Labels along the axes of variables and parameters. Nothing here needs pandas."""
