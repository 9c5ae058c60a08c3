"""The filters: arrays in, arrays out. Ensembles are (members, values)."""
