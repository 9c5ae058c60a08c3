"""Labels on and off: xarray objects to plain arrays and back."""
