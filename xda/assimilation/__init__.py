"""One update, the forecast-update loop, runs and their stores, and observation design."""
